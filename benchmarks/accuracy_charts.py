"""Draws the charts that open docs/accuracy.md, from the tables on that page."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

SECTIONS = ("study-real_data", "study-exact")
BLUE, ORANGE, RED = "#0072B2", "#E69F00", "#B2182B"
COEFFICIENTS = ["Intercept", "x", "z"]

Table = list[dict[str, str]]


def tables(text: str, section: str) -> list[Table]:
    """Return the tables between the markers of `section`, each row by its column names."""
    inside = text.partition(f"<!-- {section} -->")[2].partition(f"<!-- end {section} -->")[0]
    found = []
    for block in inside.split("\n\n"):
        if block.startswith("|"):
            header, _, *rows = (line.strip("| ").split(" | ") for line in block.splitlines())
            found.append([dict(zip(header, row, strict=True)) for row in rows])
    return found


def outcomes(axis: Axes, table: Table) -> None:
    rows = [row for row in table if row["Function, method"] != "**All**"][::-1]
    left = np.zeros(len(rows))
    for outcome, colour in {"Sound": BLUE, "Warned": ORANGE, "Silently wrong": RED}.items():
        shares = [100 * int(row[outcome]) / int(row["Fits"]) for row in rows]
        axis.barh([row["Function, method"] for row in rows], shares, left=left, color=colour, label=outcome)
        left += shares
    axis.set(title="Fits to real data", xlabel="% of fits", xlim=(0, 100))


def dots(axis: Axes, table: Table, column: str, shift: float = 0.0, **style: str) -> None:
    """Draw a dot for each design and coefficient; a cell lists the coefficients first."""
    values = np.array([row[column].split(", ")[: len(COEFFICIENTS)] for row in table], float)
    places = np.arange(len(COEFFICIENTS)) + shift + np.linspace(-0.12, 0.12, len(table))[:, None]
    axis.plot(places.ravel(), values.ravel(), "o", markersize=3.5, alpha=0.8, **style)
    axis.set_xticks(range(len(COEFFICIENTS)), COEFFICIENTS)
    axis.set_xlabel("A dot for each design")


def draw(page: Path) -> None:
    (real, *_), (exact, ratios, *_) = (tables(page.read_text(), section) for section in SECTIONS)
    figure = Figure(figsize=(10, 4), layout="constrained")
    first, second, third = axes = figure.subplots(1, 3)
    outcomes(first, real)
    dots(second, ratios, "`gs`", -0.18, color="0.25", label="gs")
    dots(second, ratios, "GPBoost", 0.18, color="#009E73", label="GPBoost")
    second.axhline(1, color="0.5", linewidth=1)
    second.set(title="Error over that of exact", ylabel="Ratio of root mean squared errors")
    dots(third, exact, "Coverage of its 95% intervals, %", color=BLUE)
    third.axhline(95, color="0.5", linewidth=1)
    third.set(title="Coverage of exact", ylabel="% of its 95% intervals")
    for axis in axes:
        axis.spines[["top", "right"]].set_visible(False)
    for axis in (first, second):
        axis.legend(
            loc="upper center", bbox_to_anchor=(0.4, -0.15), ncols=3, frameon=False, columnspacing=0.8
        )
    figure.savefig(page.parent / "figures" / "accuracy.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    draw(Path(__file__).parents[1] / "docs" / "accuracy.md")
