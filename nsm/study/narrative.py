"""A study in words: the answer, the methods paragraph, and the rest of what a report says."""

from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from nsm.data.values import shown_value
from nsm.errors import counted, listing
from nsm.inference import Variance
from nsm.inference.sensitivity import Sensitivity
from nsm.inference.survival import Survival
from nsm.report.content import FlowStep, ReportTable
from nsm.study.assessment import Assessment, trimming
from nsm.study.design import Design
from nsm.study.effect import Effect
from nsm.types import Json
from nsm.version import __version__

_ESTIMANDS = {
    "att": "average effect of treatment on the treated (ATT)",
    "atc": "average effect that treatment would have on the controls (ATC)",
    "ate": "average treatment effect (ATE)",
    "ato": "average effect where the groups overlap (ATO)",
}
_MODELS = {
    "auto": "a blend of additive regression, boosted trees and projection pursuit",
    "linear": "linear regression",
}
_LIBRARIES = (
    "numpy",
    "pandas",
    "scipy",
    "scikit-learn",
    "lightgbm",
    "faiss-cpu",
    "torch",
    "pytorch-lightning",
)


def versions() -> dict[str, str]:
    found = {"nsm": __version__}
    for name in _LIBRARIES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def definitions(design: Design) -> Json:
    """Who was treated, in the user's own labels, and what was adjusted for."""
    cohort, s = design.cohort, design.settings
    column = cohort.source.column(s.treatment, "treatment")
    labels = cohort.source.labels(s.treatment)
    treated, control = (
        shown_value(column.iloc[cohort.positions[np.argmax(group)]], labels)
        for group in (cohort.treatment, ~cohort.treatment)
    )
    blocks = cohort.encoder.blocks if cohort.encoder else []
    covariates = [name for block in blocks for name in block.columns or [block.label]]
    return {"treated_label": treated, "control_label": control, "covariates": covariates}


def defined(design: Design, effect: Effect | Survival | None, limit: int) -> str:
    """The ``definitions`` in words, with up to ``limit`` covariates by name."""
    found = definitions(design)
    event = f" The event is '{effect.outcome}' = {effect.event}." if effect and effect.event else ""
    return (
        f"Treated: '{design.settings.treatment}' = {found['treated_label']}. Controls: "
        f"{found['control_label']}.{event} Covariates: {listing(found['covariates'], limit)}."
    )


def flow(counts: Mapping[str, Any]) -> list[FlowStep]:
    everyone, trimmed, matched = (
        (counts[f"{prefix}_treated"], counts[f"{prefix}_control"])
        for prefix in ("n", "n_trimmed", "n_matched")
    )
    unused = [
        total - cut - used for total, cut, used in zip(everyone, trimmed, matched, strict=True)
    ]
    return [
        FlowStep("All units" if sum(everyone) == counts["n_rows"] else "Complete rows", *everyone),
        *([FlowStep("Trimmed", *trimmed)] if any(trimmed) else []),
        FlowStep("Not matched", *unused),
        FlowStep("Matched", *matched),
    ]


def facts(assessment: Assessment) -> dict[str, object]:
    counts, reuse = assessment.counts, assessment.reuse
    found: dict[str, object] = {
        "Effective sample size, treated": counts["ess_treated"],
        "Effective sample size, controls": counts["ess_control"],
        "Imbalance before matching": assessment.imbalance[0],
        "Imbalance after matching": assessment.imbalance[1],
    }
    if reuse.n_pairs:
        found["Matches used more than once"] = f"{reuse.n_reused:,} of {reuse.n_used:,}"
        found["Most uses of one match"] = reuse.max_uses
    return found


def methods(
    design: Design,
    effect: Effect | Survival | None,
    variance: Variance,
    versions: Mapping[str, str],
) -> str:
    s = design.settings
    sentences = [
        f"To estimate the {_ESTIMANDS[s.estimand]}, we used {design.description}.",
    ]
    for block, (names, *_) in design.cohort.terms:
        coded = " (each dummy and each flag of missing values counts as one)"
        coded *= len(names) != len(block.columns)
        assessed = f"Balance was assessed on {counted(len(names), 'covariate')}{coded}."
        sentences.append(block.description if block.label else assessed)
    if s.trim:
        sentences.append(f"Units {trimming(s)} were left out.")
    if s.sample_weight is not None:
        sentences.append(
            f"The score, the balance and the estimate were weighted by '{s.sample_weight}'."
        )
    if s.cluster is not None:
        sentences.append(f"Rows were clustered by '{s.cluster}'.")
    if s.exact:
        sentences.append(f"Matches agreed exactly on {listing(s.exact)}.")
    if design.caliper_width is not None:
        sentences.append(
            f"The caliper was {s.caliper:g} SD (raw width {design.caliper_width:.4g})."
        )
    sentences += [f"Matches lay within {w:g} on '{name}'." for name, w in s.column_calipers]
    if not design.used_outcome:
        sentences.append("The outcome played no part in matching.")
    if isinstance(effect, Survival):
        sentences += _survival(effect, variance)
    elif effect is not None:
        sentences += _inference(effect, variance)
    sentences.append(f"The analysis used nsm {versions['nsm']} with seed {s.seed}.")
    return " ".join(sentences)


def _survival(found: Survival, variance: Variance) -> list[str]:
    curves = "Aalen-Johansen" if found.has_competing_events else "Kaplan-Meier"
    return [
        f"Risks and restricted means are from weighted {curves} curves, and the marginal hazard "
        "ratio from a weighted Cox model on treatment alone, with Efron's ties. No outcome model "
        f"corrects them. Standard errors {variance.of_sum_description}."
    ]


def _inference(effect: Effect, variance: Variance) -> list[str]:
    sentences = []
    if effect.adjust != "none":
        model = _MODELS.get(effect.adjust, effect.adjust)
        sentences.append(
            "The matched difference was corrected for the remaining imbalance (Abadie and Imbens, "
            f"2011) with a cross-fitted outcome model: {model}."
        )
    target = (
        "the population from which these units were drawn" if effect.population else "these units"
    )
    return [
        *sentences,
        f"Standard errors {variance.description}, and the interval is for the effect in {target}.",
    ]


def sensitivity_tables(result: Sensitivity, effect: Effect) -> Sequence[ReportTable]:
    e_values = pd.DataFrame(
        {"E-value": [result.e_value, result.e_value_interval]}, index=["Estimate", "Interval"]
    )
    caption = (
        "A hidden confounder would need a risk ratio this large with both treatment and outcome "
        "to explain the estimate away, or to make the interval include no effect."
    )
    if effect.risk_ratio is None:
        caption += " It is approximate, being converted from a standardised difference."
    tables = [ReportTable("Sensitivity to hidden confounding", e_values, caption)]
    if result.rosenbaum is not None:
        verdict = f"The highest reaches 0.05 at gamma = {result.critical_gamma:.2f}."
        if result.critical_gamma == 1:
            verdict = "The test is not significant even with no hidden confounder."
        caption = (
            f"One-sided p-values for {'a rise' if effect.unadjusted >= 0 else 'a fall'} in the "
            "unadjusted pairs, if a hidden confounder could change the odds of treatment within a "
            f"pair by a factor of gamma. {verdict}"
        )
        table = result.rosenbaum.rename(columns={"p_low": "Lowest p", "p_high": "Highest p"})
        tables.append(ReportTable("Rosenbaum bounds", table, caption))
    return tables if e_values.notna().all(axis=None) else tables[1:]


def bounds_table(bounds: pd.DataFrame, notes: Sequence[str]) -> ReportTable:
    """The paper's upper bounds are for populations, so a sample's needs the error term."""
    table, notes = bounds.copy(), [note for note in notes if "exceeds its upper bound" not in note]
    if "Upper bound" in table:
        upper = table["Upper bound"] + table["Unexplained"] * table.index.str.contains("MMD")
        table["Upper bound"] = upper.where(upper >= table["In the covariates"] * (1 - 1e-9))
        notes.append(
            "The MMD's upper bound includes the unexplained part. Wasserstein's is left out where "
            "sampling noise or the data's shape voids it."
        )
    return ReportTable("The paper's distances and bounds", table, " ".join(notes), folded=True)
