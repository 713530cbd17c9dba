"""Hedar's two records of where a search has been. GAGLM and the rules of the same names share them."""
