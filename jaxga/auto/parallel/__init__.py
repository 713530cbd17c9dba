"""Restarts that run at the same time: for many workers, or side by side on an accelerator."""
