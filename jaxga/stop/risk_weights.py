"""The weights of the model in `risk.py`. `python benchmarks/risk.py --write` makes this file."""

BIAS = -2.00
WEIGHTS = {
    "few_agree": 1.71,
    "variables_among_basins": 0.22,
    "scattered_among_basins": 0.91,
    "share_seen_once": 1.88,
}
