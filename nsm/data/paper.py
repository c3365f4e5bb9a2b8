"""The paper's preparation of a table of covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nsm.data.blocks.columns import Columns
from nsm.data.cohort import Cohort, paper_split
from nsm.data.encoding import Encoder
from nsm.data.scaling import Scaling


def paper_encoder(frame: pd.DataFrame) -> Encoder:
    """Numbers, then a dummy for every level of a text; all but two-valued ones scaled in-sample."""
    numbers = frame.select_dtypes("number").columns
    block, x = Columns.fit_values(frame[[*numbers, *frame.columns.difference(numbers, sort=False)]])
    expanded = pd.DataFrame(x)
    in_sample, is_kept = expanded.iloc[paper_split(len(x)).in_sample], expanded.nunique() == 2
    centre = np.where(is_kept, 0, in_sample.mean())
    scale = np.where(is_kept, 1, in_sample.std(ddof=0).replace(0, 1))
    return Encoder([block], Scaling(centre, scale))


def paper_cohort(cohort: Cohort, encoder: Encoder) -> Cohort:
    """In float64, which the baselines need to agree with the authors' to 1e-6."""
    names = [name.replace("=", "_") for name in encoder.names]
    x = encoder.transform(cohort.covariates, dtype=np.float64)
    return replace(cohort, covariates=x, names=names)
