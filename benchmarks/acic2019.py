"""The default ATE's RMSE on ACIC 2019, over an oracle's: ``python -m benchmarks.acic2019``."""

import sys
import warnings

import numpy as np
import pandas as pd

import nsm
from nsm.datamodules import ACIC2019DataModule
from nsm.progress import progress

TARGET = 2.1
DRAWS = (1, 2, 3)


def main() -> None:
    warnings.simplefilter("ignore", nsm.NsmWarning)
    truth, records = pd.read_csv(ACIC2019DataModule().folder / "truth.csv"), []
    with progress("Estimating", len(truth) * len(DRAWS)) as advance:
        for scenario, ate, oracle in truth[["scenario", "ate", "oracle_rmse"]].to_numpy():
            for draw in DRAWS:
                data = ACIC2019DataModule(scenario=int(scenario), draw=draw).raw()
                match = nsm.match(data.covariates, data.treatment, data.outcome, estimand="ate")
                e = match.effect(population=True)
                records.append(
                    (scenario, ((e.estimate - ate) / oracle) ** 2, e.ci_low <= ate <= e.ci_high)
                )
                advance(1)
    table = (
        pd.DataFrame(records, columns=["scenario", "ratio", "coverage"]).groupby("scenario").mean()
    )
    table["ratio"] = np.sqrt(table["ratio"])
    print(table.round(2).to_string(), table.mean().round(3).to_string(), sep="\n")
    sys.exit(0 if table["ratio"].mean() <= TARGET else 1)


if __name__ == "__main__":
    main()
