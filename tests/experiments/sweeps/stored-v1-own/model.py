import sqlite3
from pathlib import Path

bounds = [(0, 0), (0, 1)]
store = sqlite3.connect(Path(__file__).parent / "data" / "store.db")
level = store.execute("select level from readings").fetchone()[0]


def miss(x):
    return level
