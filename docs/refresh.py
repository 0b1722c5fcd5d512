"""Rewrite the output and figures of the introductory pages: ``python -m docs.refresh [page ...]``.

A block of code may be followed by a block of text, for what it prints and warns of, and then by an image, for
the figure that it draws. The prose is left alone, so read it against any number that changes.
"""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import qmixed as qm

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS / "concepts.md", *sorted(DOCS.glob("tutorial-*.md"))]
STEP = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<path>[^)]*)\)\n)?",
    re.DOTALL | re.MULTILINE,
)


def run(code: str, namespace: dict[str, object]) -> tuple[str, Figure | None]:
    """Return what the code prints, with its warnings in their place, and the figure that it draws."""

    def show(message: Warning, category: type[Warning], *where: object) -> None:
        print(textwrap.fill(f"{category.__name__}: {message}", 80))

    plt.close("all")
    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # other libraries' deprecations depend on their versions
        warnings.simplefilter("always", qm.QMixedWarning)
        warnings.simplefilter("always", RuntimeWarning)
        warnings.showwarning = show
        exec(code, namespace)
    return re.sub(r" +\n", "\n", printed.getvalue()), plt.gcf() if plt.get_fignums() else None


def save(figure: Figure, path: str) -> None:
    figure.savefig(DOCS / path, dpi=90, metadata={"Software": None})


def refresh(page: Path) -> None:
    namespace: dict[str, object] = {}

    def rewritten(step: re.Match[str]) -> str:
        printed, figure = run(step["code"], namespace)
        if figure and step["path"]:
            save(figure, step["path"])
        output = f"\n```text\n{printed}```\n" if printed else ""
        return f"```python\n{step['code']}```\n{output}{step['image'] or ''}"

    text = page.read_text()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # for examples that save a file
        text = STEP.sub(rewritten, text)
    page.write_text(text)


def three_quantiles() -> Figure:
    """Draw the picture of the README and of the page of concepts."""
    df, taus = qm.datasets.load("sleepstudy"), [0.1, 0.5, 0.9]
    fits = qm.qmer("Reaction ~ Days + (Days | Subject)", df, tau=taus)
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")

    def band(axis: plt.Axes, days: np.ndarray, quantiles: object, colour: str) -> None:
        low, median, high = np.asarray(quantiles).T
        axis.fill_between(days, low, high, color=colour, alpha=0.2, linewidth=0)
        axis.plot(days, median, color=colour)

    def points(axis: plt.Axes, rows: object, colour: str) -> None:
        axis.plot(rows.Days, rows.Reaction, "o", color=colour, markersize=3.5)

    days = np.arange(10)
    for subject, colour in {337: "#D55E00", 309: "#009E73"}.items():
        band(axes[0], days, fits.predict({"Days": days, "Subject": subject}, level=1), colour)
        points(axes[0], df[df.Subject == subject], colour)

    points(axes[1], df, "0.65")
    band(axes[1], days, fits.predict_distribution({"Days": days}, population=True).ppf(taus), "#0072B2")

    others = qm.qmer("Reaction ~ Days + (Days | Subject)", df[df.Subject != 337])
    history = df[(df.Subject == 337) & (df.Days <= 5)]
    coming = others.predict_distribution({"Days": days[6:], "Subject": 337}, history=history)
    band(axes[2], days[6:], coming.ppf(taus), "#D55E00")
    points(axes[2], history, "#D55E00")
    later = df[(df.Subject == 337) & (df.Days > 5)]
    axes[2].plot(later.Days, later.Reaction, "o", color="#D55E00", markersize=3.5, markerfacecolor="white")

    titles = ["Within a subject (two shown)", "In the population", "A subject's next measurements"]
    for axis, title in zip(axes, titles, strict=True):
        axis.set(title=title, xlabel="Day of the sleep study", xlim=(-0.4, 9.4))
        axis.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Reaction time (ms)")
    axes[0].text(0.03, 0.97, "Median, and 0.1 to 0.9 quantile", va="top", transform=axes[0].transAxes)
    return figure


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in map(Path, sys.argv[1:] or [DOCS / "index.md", *PAGES]):
        refresh(page)
    save(three_quantiles(), "figures/three-quantiles.png")
