"""The look of every plot. Figures are made without pyplot, so they need no display."""

import io
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#666666"]
GRID = "#e8e8e8"
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": "medium",
    "errorbar.capsize": 2,
    "figure.constrained_layout.use": True,
    "figure.dpi": 110,
    "font.size": 9.5,
    "grid.color": GRID,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
}


class NotebookFigure(Figure):
    """A notebook shows a plain `Figure` only once pyplot has chosen its backend."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def styled(layout: bool = True, formulas: bool = False) -> AbstractContextManager[None]:
    """The style, in which a name with dollar signs is text and not a formula.

    With `formulas`, which the ticks of a logarithmic axis need, the caller marks each name as text.
    """
    changes: dict[Any, Any] = {"text.parse_math": formulas, "text.usetex": False}
    changes["date.converter"] = "concise"
    changes["figure.constrained_layout.use"] = layout
    return matplotlib.rc_context(STYLE | changes)


def as_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with styled(layout=False):  # or a figure without a layout engine would be given one
        figure.savefig(buffer, format="png")
    return buffer.getvalue()
