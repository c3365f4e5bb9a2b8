"""A table of text as an Excel sheet or as LaTeX."""

from pathlib import Path

import pandas as pd

from nsm.errors import NsmError
from nsm.report.formatting import escape_latex, printable
from nsm.storage import StrPath, atomic_path, write_text


def one_label(table: pd.DataFrame) -> pd.DataFrame:
    """Table 1 with its variable, level and statistic as one label, as journals print them."""
    labels = [
        f"{variable}{f': {level}' if level else ''}, {statistic}"
        for (variable, level), statistic in table["statistic"].items()
    ]
    return table.drop(columns="statistic").set_axis(pd.Index(labels, name="Characteristic"))


def write_table(table: pd.DataFrame, path: StrPath, *, overwrite: bool = False) -> None:
    """The index becomes the first column. The file's ending gives the format."""
    flat = table.reset_index()
    rows = [list(map(printable, row)) for row in (flat.columns, *flat.to_numpy())]
    suffix = Path(path).suffix.lower()
    if suffix == ".tex":
        header, *body = (" & ".join(map(escape_latex, row)) + r" \\" for row in rows)
        opening = rf"\begin{{tabular}}{{l{'r' * table.shape[1]}}}"
        lines = [opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        write_text(path, "\n".join(lines) + "\n", overwrite=overwrite)
    elif suffix == ".xlsx":
        with atomic_path(path, overwrite=overwrite) as scratch:
            _write_sheet(rows, scratch)
    else:
        raise NsmError(f"Cannot tell the format of '{path}'. End its name with .xlsx or .tex.")


def _write_sheet(rows: list[list[str]], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Font

    book = Workbook()
    sheet = book.worksheets[0]
    for row in rows:
        sheet.append(row)
    for position, column in enumerate(sheet.columns):
        sheet.column_dimensions[column[0].column_letter].width = min(
            60, 3 + max(len(row[position]) for row in rows)
        )
        column[0].font = Font(bold=True)
        side = Alignment(horizontal="right" if position else "left")
        for cell in column:
            cell.data_type, cell.alignment = "s", side  # never a formula
    book.save(path)
