"""The weights of the model in `risk.py`. `python benchmarks/risk.py --write` makes this file."""

BIAS = -4.78
WEIGHTS = {
    "few_agree": 1.83,
    "variables": 1.19,
    "other_basins": 0.57,
    "scattered_among_basins": 1.55,
    "share_seen_once": 1.26,
}
