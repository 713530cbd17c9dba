"""`Auto(workers=n)`: epochs that run side by side, and share each round of evaluations."""
