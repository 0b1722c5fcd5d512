"""What all plots share: matplotlib on demand, panels, colours, and labels that stay literal."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from math import ceil
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from qmixed.exceptions import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from numpy.typing import NDArray

    #: The caller's axes: one, or one for each panel.
    Panels = Axes | Sequence[Axes] | NDArray[np.object_] | None

MAX_PANELS = 100
POINT_COLOUR = "#8c8c8c"
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_CAPTION_CHARACTERS_PER_INCH = 15
#: Pass to any call that draws the user's text, so that dollar signs are not read as mathematics.
LITERAL: dict[str, Any] = {"parse_math": False}


def pyplot() -> ModuleType:
    """Import matplotlib, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise ImportError(
            "Plots need matplotlib, qmixed's 'plot' extra: run pip install matplotlib."
        ) from None
    return plt


def panels(
    count: int, ax: Panels, size: tuple[float, float] = (3.6, 3.0), per_row: int = 3, share: bool = False
) -> tuple[Figure, list[Axes]]:
    """Return a figure and `count` axes: the caller's `ax`, or new ones of about `size` inches each."""
    plt = pyplot()
    if ax is not None:
        axes = list(np.ravel(np.asarray(ax)))
        if len(axes) < count:
            raise InputError(
                f"This plot has {count} panels, but ax holds {len(axes)}. Pass more, or choose fewer panels."
            )
        return axes[0].figure, axes[:count]
    if count > MAX_PANELS:
        raise InputError(f"This plot would have {count} panels; the limit is {MAX_PANELS}. Choose fewer.")
    n_rows = ceil(count / per_row)
    n_columns = ceil(count / n_rows)
    inches = (6.4, 4.2) if count == 1 else (size[0] * n_columns, size[1] * n_rows + 0.4)
    figure, grid = plt.subplots(
        n_rows, n_columns, figsize=inches, sharex=share, sharey=share, squeeze=False, layout="constrained"
    )
    axes = list(grid.ravel())
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - n_columns].tick_params(labelbottom=True)
    for axis in axes[:count]:
        axis.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def quantile_style(position: int, tau: float) -> dict[str, Any]:
    """Return the colour, dashes and legend label of the curve of one quantile."""
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "linestyle": _DASHES[position % len(_DASHES)],
        "label": f"{tau:g}",
    }


def label_axes(axis: Axes, x: object = None, y: object = None, title: object = None) -> None:
    """Set whichever labels are given."""
    for setter, text in ((axis.set_xlabel, x), (axis.set_ylabel, y)):
        if text is not None:
            setter(str(text), **LITERAL)
    if title is not None:
        axis.set_title(str(title), fontsize="medium", **LITERAL)


def label_panels(axes: Sequence[Axes], x: object, y: object) -> None:
    """Label the outer edges of panels that show the same variables."""
    places = [(axis.get_subplotspec(), axis) for axis in axes]
    for place, axis in places:
        covered = place and any(
            p and p.colspan == place.colspan and p.rowspan[0] > place.rowspan[0] for p, _ in places
        )
        label_axes(
            axis, None if covered else x, y if not place or place.is_first_col() or axis is axes[0] else None
        )


def caption(figure: Figure, text: str) -> None:
    """Write a remark beneath the panels."""
    characters = int(_CAPTION_CHARACTERS_PER_INCH * figure.get_figwidth())
    figure.supxlabel(textwrap.fill(text, characters), x=0.01, ha="left", fontsize="small", **LITERAL)


def quantile_legend(figure: Figure, axes: Sequence[Axes], own_figure: bool, title: str = "Quantile") -> None:
    """Name the quantiles once, highest first as on the plot: beside our figure, or in the caller's axis."""
    entries = sorted(
        zip(*axes[0].get_legend_handles_labels(), strict=True), key=lambda entry: entry[1], reverse=True
    )
    where: dict[str, Any] = {"loc": "outside right center"} if own_figure else {}
    (figure if own_figure else axes[0]).legend(
        *zip(*entries, strict=True), title=title, frameon=False, **where
    )
