"""The weights of the model in `risk.py`. `python benchmarks/risk.py --write` makes this file."""

BIAS = -1.94
WEIGHTS = {
    "few_agree": 1.75,
    "variables_among_basins": 0.10,
    "scattered_among_basins": 1.18,
    "share_seen_once": 1.88,
}
