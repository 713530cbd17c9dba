"""The papers' experiments, run again.

Each paper has a config in `configs/papers/` and a module of the same name here, whose `reproduce(study)`
yields tables. It runs in float64.
"""

PAPERS = ("andi", "gaglm", "markov", "pga", "tsoulos")
