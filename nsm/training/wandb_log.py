"""What W&B is told about a match: aggregates, and never a unit's row."""

from typing import TYPE_CHECKING

import numpy as np
from pytorch_lightning.loggers import WandbLogger

from nsm.tracking import MAX_TABLE_ROWS
from nsm.training.evaluation import Evaluation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SCORE_PANELS = 5


def log_evaluation(
    logger: WandbLogger,
    result: Evaluation,
    treatment: np.ndarray,
    *,
    step: int,
) -> None:
    """Log the metrics, the balance table and a plot of the scores."""
    import wandb

    metrics = result.metrics
    # W&B draws a panel for each key in a run's history, so the many bounds go to the summary alone.
    run = logger.experiment
    shown = {k: v for k, v in metrics.items() if not k.startswith("bounds/")}
    logger.log_metrics(shown, step=step)
    run.define_metric("bounds/*", hidden=True)
    run.summary.update(metrics)
    largest = result.balance.filter(like="difference_").abs().max(axis=1)
    balance = result.balance.loc[largest.nlargest(MAX_TABLE_ROWS).index]
    figure = _score_histograms(result, treatment)
    run.log({"balance": wandb.Table(dataframe=balance), "scores": wandb.Image(figure)})


def _score_histograms(result: Evaluation, treatment: np.ndarray) -> "Figure":
    """The in-sample logit and first score dimensions, in each group and in the matched controls."""
    from matplotlib.figure import Figure

    score, logit = result.embedding
    panels = {"propensity logit": logit}
    panels |= {f"score_{i + 1}": score[:, i] for i in range(score.shape[1])[:_MOST_SCORE_PANELS]}
    pairs = next(iter(result.pairs.values()))
    groups = {
        "treated": pairs.unit,
        "controls": result.splits["in_sample"] & ~treatment,
        "matched controls": pairs.match,
    }
    figure = Figure(figsize=(11, 6))
    figure.subplots_adjust(left=0.07, right=0.98, top=0.9, hspace=0.3, wspace=0.3)
    for number, (label, values) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(2, 3, number, xlabel=label, ylabel="share of the group")
        edges = np.linspace(float(values.min()), float(values.max()) + 1e-9, 41)
        for group, rows in groups.items():
            counts, _ = np.histogram(values[rows], edges)
            axes.stairs(counts / counts.sum(), edges, label=group)
    figure.legend(*axes.get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
    return figure
