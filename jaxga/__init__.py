"""Genetic algorithms in JAX that know when to stop."""
