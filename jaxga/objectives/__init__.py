"""The kinds of function that a search evaluates: on the device, on the host, noisy, or told by the user."""
