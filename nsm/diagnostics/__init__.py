"""Balance, overlap and the paper's bounds. Arrays in; nothing here imports torch."""

from nsm.diagnostics.balance import balance_table, imbalance, standardised_differences
from nsm.diagnostics.overlap import (
    Overlap,
    Reuse,
    effective_sample_size,
    overlap,
    reuse,
    separating_covariates,
)
from nsm.diagnostics.wording import (
    balance_warning,
    overlap_warning,
    sample_size_warning,
    separation_warning,
)

__all__ = [
    "Overlap",
    "Reuse",
    "balance_table",
    "balance_warning",
    "effective_sample_size",
    "imbalance",
    "overlap",
    "overlap_warning",
    "reuse",
    "sample_size_warning",
    "separating_covariates",
    "separation_warning",
    "standardised_differences",
]
