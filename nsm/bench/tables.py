"""Averages over draws, laid out as the paper's tables and beside published figures."""

from typing import Any

import pandas as pd

from nsm.bench.measure import interval_metrics
from nsm.bench.plan import Plan
from nsm.bench.table import Table
from nsm.data.download import data_folder
from nsm.errors import NsmError, counted

METRICS = {
    "att_error": "ATT error",
    "imbalance": "imbalance",
    "calibration_error": "calibration error",
}
SPLIT_LABELS = {"in_sample": "in-sample", "hold_out": "hold-out", "all": "all rows"}
_INTERVAL_METRICS = {"bias": "bias", "covered": "coverage", "interval_length": "interval length"}
_ANALYST_METRICS = {
    "unadjusted_error": "unadjusted error",
    "warned": "warned",
    "effect_warned": "estimate doubted",
    "covered_or_warned": "covered or doubted",
    "seconds": "seconds",
}
_MATCHED_METRICS = {
    "matched_error": "error among matched",
    "matched_covered": "coverage among matched",
    "n_units": "units",
}
_COMPETITION_FILE = "published/acic_competition.csv"
_GROUP = ["method", "split", "metric"]


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Seeds of one draw are not independent, so each draw's mean counts as one observation."""
    over = {
        unit: runs.groupby([*_GROUP, unit], sort=False)["value"]
        .agg(lambda values: values.mean(skipna=False))
        .groupby(_GROUP, sort=False)
        for unit in ("draw", "seed")
    }
    return pd.DataFrame(
        {
            "mean": over["draw"].agg(lambda values: values.mean(skipna=False)),
            "se": over["draw"].sem(),
            "se_seeds": over["seed"].sem(),
            "draws": over["draw"].size(),
        }
    )


def make_tables(plan: Plan, runs: pd.DataFrame) -> list[Table]:
    summary = summarise(runs).to_dict("index")
    present = set(runs["metric"])
    tables = [_paper_table(plan, summary, metric) for metric in METRICS if metric in present]
    if "covered" in present:
        tables += [_interval_table(plan, runs, summary, split) for split in plan.splits]
    return tables


def _paper_table(plan: Plan, summary: dict, metric: str) -> Table:
    rows = {}
    for method in plan.methods:
        published = plan.published.get(method, {}).get(metric)
        row = {}
        for place, split in enumerate(plan.splits):
            if (found := summary.get((method, split, metric))) is None:
                continue
            label = SPLIT_LABELS[split]
            row[label] = _with_error(found)
            if plan.published:
                row[f"paper, {label}"] = f"{published[place]:.3f}" if published else ""
        if row:
            rows[method] = row
    note = _basis(plan)
    if plan.published:
        note += " The paper's figures are from Clivio et al. (2022), over all its draws and seeds."
    if any(_varies_by_seed_alone(found) for key, found in summary.items() if key[2] == metric):
        note += " * marks one over seeds, where draws do not differ."
    return Table(metric, f"{plan.title}: {METRICS[metric]}", _frame(rows), note)


def _interval_table(plan: Plan, runs: pd.DataFrame, summary: dict, split: str) -> Table:
    ours = [name for name in plan.methods if (name, split, "covered") in summary]
    methods, note = ours, _basis(plan) + " Coverage is that of the 95% interval."
    if plan.competition:
        theirs = _competition(plan, runs)
        if theirs.empty:
            note += f" The competition's results for these draws are not in {_COMPETITION_FILE}."
        else:
            summary = summary | summarise(theirs).to_dict("index")
            methods = ours + list(theirs["method"].unique())
            note += " Methods marked (ACIC) are from Dorie et al. (2019), on the same draws."
    rows, shown = {}, _INTERVAL_METRICS | _ANALYST_METRICS
    errors = [
        [summary.get((name, split, metric), {}).get("mean") for name in ours]
        for metric in ("att_error", "matched_error")
    ]
    if any(own is not None and abs(own - usual) > 1e-9 for usual, own in zip(*errors, strict=True)):
        shown |= _MATCHED_METRICS
    for method in sorted(methods, key=lambda name: summary[name, split, "att_error"]["mean"]):
        error = summary[method, split, "att_error"]
        rows[method] = {"ATT error": _with_error(error)}
        for metric, label in shown.items():
            mean = summary.get((method, split, metric), {}).get("mean")
            is_share = metric.endswith(("covered", "warned"))
            style = ".0%" if is_share else ".1f" if metric in ("seconds", "n_units") else ".3f"
            rows[method][label] = "" if mean is None else format(mean, style)
        rows[method]["draws"] = str(error["draws"])
    title = f"{plan.title}: estimates and intervals, {SPLIT_LABELS[split]}"
    return Table(f"intervals_{split}", title, _frame(rows), note)


def _competition(plan: Plan, runs: pd.DataFrame) -> pd.DataFrame:
    """The entrants' runs on our draws, in the layout of ours. Their failed runs are left out."""
    path = data_folder(plan.data_dir) / _COMPETITION_FILE
    if not path.is_file():
        return pd.DataFrame()
    try:
        columns = ["setting", "draw", "method", "estimate", "lower", "upper"]
        entries = pd.read_csv(path, usecols=columns).dropna()
    except ValueError as error:
        raise NsmError(f"'{path}' cannot be read: {error}. Replace or remove it.") from error
    fixed = "draw" if plan.vary == "setting" else "setting"
    wanted = getattr(plan.datamodule(plan.draws[0]), fixed)
    entries = entries[(entries[fixed] == wanted) & entries[plan.unit].isin(plan.draws)]
    truth = runs[runs["metric"] == "true_att"].groupby("draw")["value"].first()
    draw = entries[plan.unit]
    metrics = interval_metrics(entries.estimate, entries.lower, entries.upper, draw.map(truth))
    keys = {"draw": draw, "seed": 0, "method": entries["method"] + " (ACIC)", "split": "all"}
    return pd.DataFrame(keys | metrics).melt(list(keys), var_name="metric")


def _basis(plan: Plan) -> str:
    unit = plan.unit
    runs = f"{counted(len(plan.draws), unit)} and {counted(len(plan.seeds), 'seed')}"
    return f"Mean of {runs}, ± its standard error over {unit}s."


def _varies(found: dict[str, Any], error: str) -> bool:
    return found[error] > 1e-9 * abs(found["mean"])


def _varies_by_seed_alone(found: dict[str, Any]) -> bool:
    return _varies(found, "se_seeds") and not _varies(found, "se")


def _with_error(found: dict[str, Any]) -> str:
    """Without variation there is no ±: a zero would claim a certainty that one seed cannot give."""
    mean = f"{found['mean']:.3f}"
    if _varies_by_seed_alone(found):
        return f"{mean} ± {found['se_seeds']:.3f}*"
    return f"{mean} ± {found['se']:.3f}" if _varies(found, "se") else mean


def _frame(rows: dict[str, dict[str, str]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), index=list(rows)).rename_axis("method").reset_index()
