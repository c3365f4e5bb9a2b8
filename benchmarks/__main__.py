"""Every speed and memory target: ``python -m benchmarks``. It wants an otherwise idle machine."""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import pipeline, search, start_up, streaming, text, training, wide_search
from benchmarks.harness import measure, run


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--size", type=float, default=1.0, help="multiplies the rows")
    parser.add_argument("--repeats", type=int, default=1, help="runs of which the quickest counts")
    parser.add_argument("--only", nargs="+", default=[""], help="cases whose names hold this text")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trained = Path(folder, "trained.npz")
        cases = [
            *search.cases({"trained": trained}),
            *wide_search.cases(),
            *pipeline.cases(),
            *text.cases(),
            *start_up.cases(),
            *training.cases(),
            *streaming.cases(),
        ]
        chosen = [case for case in cases if any(part in case.name for part in options.only)]
        if not chosen:
            parser.error(f"no case's name holds any of {options.only}")
        if any(case.name.startswith("trained") for case in chosen):
            rows = round(search.MILLION * options.size)
            measure(partial(pipeline.save_trained_scores, trained), rows)
        sys.exit(0 if run(chosen, size=options.size, repeats=options.repeats) else 1)


if __name__ == "__main__":
    main()
