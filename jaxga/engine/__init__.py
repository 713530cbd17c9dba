"""The pure search: its state, its loop, its result and their derivatives."""
