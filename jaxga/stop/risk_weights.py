"""The weights of the model in `risk.py`. `python benchmarks/risk.py --write` makes this file."""

BIAS = -2.08
WEIGHTS = {
    "few_agree": 1.75,
    "other_basins": 0.25,
    "scattered_among_rivals": 1.07,
    "share_seen_once": 1.41,
}
