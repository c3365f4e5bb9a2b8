"""The bias correction's own uncertainty, which matters when matching leaves it much to do."""

import numpy as np

from nsm.inference.comparison import Comparison
from nsm.inference.crossfit import OutcomeFit

# Both were set by coverage on ACIC 2016 and in simulation.
_CHANCE_SHARE = 0.5  # of the sampling variance
_TYPICAL_SDS = 2.0


def model_variance(
    comparison: Comparison, group: bool, fit: OutcomeFit, sampling: float, slope: float = 1.0
) -> float:
    """For ``slope`` times the correction by ``group``'s model, beside the ``sampling`` variance."""
    imputed = comparison.treated[comparison.focal] != group

    def corrections(predictions: np.ndarray) -> np.ndarray:
        gaps = predictions[comparison.focal] - comparison.matched_mean(predictions)
        return slope * comparison.mean(gaps * imputed[:, None])

    folds = fit.by_fold.shape[1]
    jackknife = (folds - 1) * float(corrections(fit.by_fold).var()) if folds else 0.0
    if len(fit.shares) < 2 or not imputed.any():
        return jackknife
    # A flexible model's held-out residuals already hold its noise, and correcting a chance
    # imbalance removes as much as it adds. So a small jackknife counts for less.
    jackknife *= jackknife / (jackknife + _CHANCE_SHARE * sampling + 1e-300)
    each = corrections(fit.variants)
    disagreement = fit.shares * (each - fit.shares @ each)
    # Far-out predictions rest on few rows, so what lies beyond the typical range counts as noise.
    predictions = fit.prediction[comparison.focal[imputed]]
    low, middle, high = np.quantile(predictions, [0.16, 0.5, 0.84])  # one SD each way, if normal
    excess = (np.abs(predictions - middle) - _TYPICAL_SDS * (high - low) / 2).clip(0)
    excess *= slope * comparison.weight[imputed] / len(imputed)
    return jackknife + float(disagreement @ disagreement + excess @ excess)
