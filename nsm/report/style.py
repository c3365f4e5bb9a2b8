"""What the plots have in common."""

from collections.abc import Iterable

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nsm.report.formatting import shorten

# Colours that stay apart for colour-blind readers and in greyscale.
GROUPS = (("Treated", "#d55e00"), ("Controls", "#0b5c8f"))
BEFORE, AFTER, RULE = "#8a939c", "#0b5c8f", "#d5dade"
WIDTH = 8.0
_LABEL_WIDTH = 34


def name_rows(panel: Axes, names: Iterable[object]) -> None:
    labels = [shorten(name, _LABEL_WIDTH) for name in names]
    panel.set_yticks(range(len(labels)), labels, parse_math=False, usetex=False, fontsize=9)


def group_legend(figure: Figure) -> None:
    handles = [Patch(color=colour, label=label) for label, colour in GROUPS]
    figure.legend(handles=handles, loc="outside upper right", ncols=2, frameon=False, fontsize=9)


def set_title(panel: Axes, text: str) -> None:
    panel.set_title(text, loc="left", fontsize=10, y=1)  # finding a place takes a third of a layout


def tidy(panel: Axes, label: str) -> None:
    panel.set_xlabel(label, fontsize=9)
    panel.spines[["top", "right"]].set_visible(False)
    panel.spines[["left", "bottom"]].set_color(BEFORE)
    panel.tick_params(labelsize=9, color=BEFORE)
