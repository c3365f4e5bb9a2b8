"""How often the default 95% interval covers the truth: ``python -m benchmarks.coverage``."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import expit

import nsm
from nsm.progress import progress
from nsm.scores import network

TARGET = (0.92, 0.98)


def studies(rows: int, seed: int) -> Iterator[tuple[str, nsm.Match, np.ndarray, float]]:
    """Scenarios on one cohort, each with its match, outcome and true effect."""
    rng = np.random.default_rng([seed, rows])
    x = rng.normal(size=(rows, 10))
    x[:, 8:] = x[:, 8:] > 0.3
    logit = -0.9 + 0.5 * x[:, 0] - 0.5 * x[:, 1] + 0.3 * x[:, 2] * x[:, 3] + 0.4 * x[:, 8]
    treated = rng.random(rows) < expit(logit)
    baseline = x[:, 0] + np.sin(x[:, 1]) + 0.5 * x[:, 2] * x[:, 3] + 0.5 * x[:, 4] + x[:, 8]
    untreated, effect = baseline + rng.normal(size=rows), 1 + 0.5 * x[:, 0] + 0.5 * x[:, 5]
    y, att = untreated + treated * effect, effect[treated].mean()
    risks = expit(0.7 * baseline - 1), expit(0.7 * baseline - 0.3)
    event = rng.random(rows) < np.where(treated, risks[1], risks[0])

    # The network sees neither outcome nor options, so the scenarios would all train the same one.
    trained: list[Any] = []
    train = network.train_network

    def train_once(*args: Any, **options: Any) -> Any:
        trained[:] = trained or [train(*args, **options)]
        return trained[0]

    with mock.patch.object(network, "train_network", train_once):
        default = nsm.match(x, treated, seed=seed)
        if rows == 200:
            yield "200 rows", default, y, att
            return
        yield "null effect", default, untreated, 0.0
        yield "binary outcome", default, event, (risks[1] - risks[0])[treated].mean()
        yield "ATE", nsm.match(x, treated, seed=seed, estimand="ate"), y, effect.mean()
        yield "without replacement", nsm.match(x, treated, seed=seed, replace=False), y, att


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", nsm.NsmWarning)
    records = []
    with progress("Simulating", args.runs) as advance:
        for seed in range(args.first_seed, args.first_seed + args.runs):
            for rows in (1000, 200):
                for scenario, match, outcome, truth in studies(rows, seed):
                    e = match.effect(outcome)
                    records.append(
                        {
                            "scenario": scenario,
                            "coverage": e.ci_low <= truth <= e.ci_high,
                            "bias": e.estimate - truth,
                            "error": abs(e.estimate - truth),
                            "length": e.ci_high - e.ci_low,
                            "unadjusted coverage": e.unadjusted_ci_low
                            <= truth
                            <= e.unadjusted_ci_high,
                        }
                    )
            advance(1)
    table = pd.DataFrame(records).groupby("scenario", sort=False).mean()
    print(table.round(3).to_string())
    sys.exit(0 if table["coverage"].between(*TARGET).all() else 1)


if __name__ == "__main__":
    main()
