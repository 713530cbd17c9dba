"""Help with writing constraints."""

from typing import Any

from jaxga.checks import check_number


def equality(residual: Any, tolerance: Any = 1e-4) -> Any:
    """The constraint `residual == 0` within `tolerance`, in the form that `constraints` returns."""
    check_number("tolerance", tolerance, low=0)
    return abs(residual) - tolerance
