"""The size of either matrix."""

PER_GENE = 50  # the paper has 50n cells on each axis, and 50n landmarks
MAX_ENTRIES = 2**24


def columns(name: str, wanted: int | None, genes: int) -> int:
    """The columns of a matrix with a row for each gene. By default its size is quadratic in the genes."""
    count = PER_GENE * genes if wanted is None else wanted
    if count * genes > MAX_ENTRIES:
        raise ValueError(
            f"{name}={count:,} for {genes:,} variables makes a matrix past the limit of {MAX_ENTRIES:,} "
            f"entries; set {name} to at most {MAX_ENTRIES // genes:,}"
        )
    return count
