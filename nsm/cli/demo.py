"""``nsm demo``: the analyst's path on a simulated cohort, whose true effect is known."""

import argparse
import warnings
from pathlib import Path

from nsm.errors import NsmWarning
from nsm.storage import new_folder

_PATIENTS = 4000


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="nsm demo", description="Match a simulated cohort, and compare with the truth."
    )
    parser.add_argument("--out", metavar="DIR", help="default: a new folder, nsm-demo")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results there")
    args = parser.parse_args(argv)

    print(f"Matching {_PATIENTS:,} simulated patients...\n", flush=True)
    from nsm.data.simulate import demo_table
    from nsm.study import export
    from nsm.study.api import match

    out = Path(args.out) if args.out else new_folder(".", "nsm-demo")
    export.check_destination(out, overwrite=args.overwrite)
    table, truth = demo_table(_PATIENTS)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NsmWarning)  # they are all in the summary
        result = match(table, treatment="treated", outcome="followup_sbp", id="patient")
        summary = export.write_results(result, out, {}, subgroups=[], extra={"true_effect": truth})
    means = table.groupby("treated")["followup_sbp"].mean()
    print(result.describe())
    print(
        f"\nRaw difference  {means[1] - means[0]:6.2f}"
        f"\nEstimate        {summary['estimate']:6.2f}"
        f"  (95% interval {summary['ci_low']:.2f} to {summary['ci_high']:.2f})"
        f"\nTrue effect     {truth:6.2f}"
        f"\n\nResults are in {out}. Open {out / 'report.html'}."
    )
