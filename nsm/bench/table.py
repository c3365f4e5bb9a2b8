"""A finished table, for the terminal, Markdown and LaTeX."""

import re
from dataclasses import dataclass

import pandas as pd

from nsm.report.formatting import escape_latex


@dataclass(frozen=True, eq=False)
class Table:
    """``cells`` holds text, with the method in its first column. ``name`` identifies the table."""

    name: str
    title: str
    cells: pd.DataFrame
    note: str

    def __str__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]
        return "\n".join([self.title, lines[0], "-" * len(lines[0]), *lines[1:], self.note])

    def markdown(self) -> str:
        lines = [f"| {' | '.join(map(_markdown, row))} |" for row in self._rows()]
        lines.insert(1, "|---" + "|---:" * (self.cells.shape[1] - 1) + "|")
        return "\n".join([f"### {_markdown(self.title)}", "", *lines, "", _markdown(self.note)])

    _repr_markdown_ = markdown

    def latex(self) -> str:
        """A ``table`` environment, which needs the booktabs package."""
        header, *body = [" & ".join(map(escape_latex, row)) + r" \\" for row in self._rows()]
        return "\n".join(
            [
                r"\begin{table}",
                r"\centering",
                rf"\caption{{{escape_latex(self.title)}. {escape_latex(self.note)}}}",
                rf"\begin{{tabular}}{{l{'r' * (self.cells.shape[1] - 1)}}}",
                *[r"\toprule", header, r"\midrule", *body, r"\bottomrule"],
                r"\end{tabular}",
                r"\end{table}",
            ]
        )

    def _rows(self) -> list[list[str]]:
        return [list(self.cells.columns), *self.cells.to_numpy().tolist()]


def _markdown(text: str) -> str:
    # An underscore inside a word is not emphasis.
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
