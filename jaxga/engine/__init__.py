"""One evaluator and one loop, and the drivers that wrap the loop."""
