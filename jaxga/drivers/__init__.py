"""Who turns the loop: one run, batches in lanes, several machines, or the user's own `jit`."""
