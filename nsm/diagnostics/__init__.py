"""Balance, overlap and the paper's bounds. Arrays in; nothing here imports torch."""

from nsm.diagnostics.balance import balance_table, imbalance, standardised_differences
from nsm.diagnostics.bounds import ScoreDiagnostics, score_diagnostics
from nsm.diagnostics.choice import Candidate, ScoreChoice, choose_score
from nsm.diagnostics.distances import (
    linear_mmd,
    total_variation,
    total_variation_error,
    wasserstein,
)
from nsm.diagnostics.overlap import (
    Overlap,
    Reuse,
    effective_sample_size,
    overlap,
    reuse,
    separating_covariates,
)
from nsm.diagnostics.projection import score_loadings
from nsm.diagnostics.wording import (
    balance_warning,
    overlap_warning,
    sample_size_warning,
    separation_warning,
)

__all__ = [
    "Candidate",
    "Overlap",
    "Reuse",
    "ScoreChoice",
    "ScoreDiagnostics",
    "balance_table",
    "balance_warning",
    "choose_score",
    "effective_sample_size",
    "imbalance",
    "linear_mmd",
    "overlap",
    "overlap_warning",
    "reuse",
    "sample_size_warning",
    "score_diagnostics",
    "score_loadings",
    "separating_covariates",
    "separation_warning",
    "standardised_differences",
    "total_variation",
    "total_variation_error",
    "wasserstein",
]
