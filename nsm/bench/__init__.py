"""Comparing methods over many draws and seeds."""

from nsm.bench.outputs import boxplot, write_outputs
from nsm.bench.plan import Plan, load_plan
from nsm.bench.results import Results, load_results, merge
from nsm.bench.runner import run
from nsm.bench.table import Table

__all__ = [
    "Plan",
    "Results",
    "Table",
    "boxplot",
    "load_plan",
    "load_results",
    "merge",
    "run",
    "write_outputs",
]
