"""`Auto(workers=n)`: restarts that run in parallel and share each round of evaluations."""
