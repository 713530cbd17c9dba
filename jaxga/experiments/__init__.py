"""Configs, sweeps, reports and the reproductions of the papers."""
