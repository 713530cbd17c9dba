"""The geometry of several objectives: who dominates whom, how high a front lies, and what to keep of it."""
