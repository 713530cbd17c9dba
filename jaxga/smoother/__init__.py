"""The regularization network of LotfiKatooli and Shahsavand, and the block length (ANDI) it predicts."""

from jaxga.smoother.correlations import andi
from jaxga.smoother.network import Fit, fit, loocv
from jaxga.smoother.sensitivity import mae_y

__all__ = ["Fit", "andi", "fit", "loocv", "mae_y"]
