"""The weights of the model in `risk.py`. `python benchmarks/risk.py --write` makes this file."""

BIAS = -1.76
WEIGHTS = {
    "few_agree": 1.81,
    "variables_among_basins": 0.21,
    "scattered_among_basins": 0.92,
}
