"""The short summary for a terminal."""

import textwrap

from rich.cells import cell_len

from nsm.report.content import BlockBalance, ReportContent
from nsm.report.formatting import (
    Grid,
    balance_grid,
    balance_sentence,
    block_summary,
    effects_grid,
    flow_grid,
    frame_grid,
    printable,
    show,
    worst_first,
)

SUMMARY_COVARIATES = 5
_WIDTH = 80


def render_text(content: ReportContent) -> str:
    """Plain text, with no markup or escape codes: print it as it is."""
    worst = worst_first(content.balance).head(SUMMARY_COVARIATES)
    blocks = [
        _wrap(content.title),
        _wrap(content.answer),
        _wrap(content.definitions),
        *(_wrap(f"Warning: {warning}") for warning in content.warnings),
        _table(effects_grid(content)),
        *(
            f"{_wrap(f'{t.title}. {t.caption}')}\n\n{_table(frame_grid(t.table))}"
            for t in content.tables
            if t.leading
        ),
        _table(flow_grid(content)),
        _wrap(f"{balance_sentence(content.balance)} The least balanced:") if len(worst) else "",
        _table(balance_grid(worst, brief=True)),
        *(_block(block) for block in content.blocks),
        "\n".join(_wrap(f"{label}: {show(value)}") for label, value in content.facts.items()),
        "\n".join(_wrap(f"Note: {note}") for note in content.notes),
    ]
    return "\n\n".join(filter(None, blocks))


def _block(block: BlockBalance) -> str:
    sentence, grid = block_summary(block, SUMMARY_COVARIATES)
    return f"{_wrap(f'{block.label}: {sentence}')}\n\n{_table(grid)}"


def _wrap(text: str) -> str:
    return textwrap.fill(printable(text), _WIDTH, break_long_words=False, break_on_hyphens=False)


def _table(grid: Grid) -> str:
    if not grid.rows:
        return ""
    rows = [grid.header, *grid.rows]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        gaps = [width - cell_len(cell) for width, cell in zip(widths[1:], cells, strict=True)]
        figures = "".join(" " * (gap + 2) + cell for gap, cell in zip(gaps, cells, strict=True))
        lines.append(f"  {label}{' ' * (widths[0] - cell_len(label))}{figures}")
    return "\n".join(lines)
