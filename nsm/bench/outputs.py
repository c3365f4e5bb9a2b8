"""Writing a benchmark's tables and plots, and logging them to W&B."""

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from nsm.bench.results import Results
from nsm.bench.store import settings_of
from nsm.bench.tables import METRICS, SPLIT_LABELS
from nsm.errors import check_choice
from nsm.storage import StrPath, atomic_path, write_text
from nsm.tables import write_csv
from nsm.tracking import wandb_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def write_outputs(results: Results, out: StrPath, *, wandb: bool = True) -> None:
    """Write ``runs.csv``, ``summary.csv``, tables and boxplots, replacing any earlier ones."""
    folder, tables = Path(out), results.tables()
    write_csv(results.runs, folder / "runs.csv", overwrite=True)
    write_csv(results.summary().reset_index(), folder / "summary.csv", overwrite=True)
    for name, parts in (
        ("tables.md", [table.markdown() for table in tables]),
        ("tables.tex", [table.latex() for table in tables]),
    ):
        write_text(folder / name, "\n\n".join(parts) + "\n", overwrite=True)
    plots = []
    for metric in results.runs["metric"].unique():
        for outliers in (True, False) if metric in METRICS else ():
            plots.append(folder / f"boxplot_{metric}{'' if outliers else '_no_outliers'}.png")
            with atomic_path(plots[-1], overwrite=True) as scratch:
                boxplot(results, metric, outliers=outliers).savefig(scratch, dpi=120)
    if wandb:
        frames = {table.name: table.cells for table in tables}
        _log(results, folder, frames | {"summary": results.summary().reset_index()}, plots)


def boxplot(results: Results, metric: str, *, outliers: bool = True) -> "Figure":
    """One box for each method over all its runs, and one panel for each split."""
    from matplotlib.figure import Figure

    runs, splits = results.runs, results.plan.splits
    check_choice("metric", metric, list(runs["metric"].unique()))
    runs = runs[runs["metric"] == metric].dropna()
    methods = list(runs["method"].unique())
    figure = Figure(figsize=(2 + 4 * len(splits), 1.5 + 0.35 * len(methods)), layout="constrained")
    figure.suptitle(
        results.plan.title + ("" if outliers else ", outliers hidden"), parse_math=False
    )
    places = range(len(methods), 0, -1)
    panels = figure.subplots(1, len(splits), sharey=True, squeeze=False)[0]
    for axes, split in zip(panels, splits, strict=True):
        by_method = runs[runs["split"] == split].groupby("method")["value"]
        axes.boxplot(
            [by_method.get_group(method) for method in methods],
            positions=places,
            orientation="horizontal",
            showfliers=outliers,
            manage_ticks=False,
            widths=0.6,
            flierprops={"markersize": 3, "alpha": 0.5},
        )
        axes.set_yticks(places, methods, parse_math=False)
        axes.set_xlabel(f"{METRICS.get(metric, metric)}, {SPLIT_LABELS[split]}")
        axes.grid(axis="x", alpha=0.3)
    return figure


def _log(
    results: Results, folder: Path, tables: dict[str, pd.DataFrame], plots: list[Path]
) -> None:
    import wandb

    plan = results.plan
    name, config = folder.resolve().name, settings_of(plan)
    with wandb_run(folder, name=name, config=config, group=plan.dataset, job_type="bench") as run:
        means = results.summary()["mean"].items()
        run.summary.update({f"{s}/{method}/{metric}": mean for (method, s, metric), mean in means})
        run.log(
            {f"tables/{key}": wandb.Table(dataframe=frame) for key, frame in tables.items()}
            | {f"plots/{plot.stem}": wandb.Image(str(plot)) for plot in plots}
        )
