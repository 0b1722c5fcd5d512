"""Tables for a report, as text, HTML and LaTeX. Whatever came from the user stays literal in each."""

import html
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np
import pandas as pd

from qmixed.records import FloatArray

_WIDTH = 78
# The characters that a table by quantile may span before it is split: a wide terminal.
_MOST_TEXT_WIDTH = 132
# The page of a LaTeX article: the points of a line, and the rows of a table, which cannot break.
_LATEX_LINE = 345
_LATEX_ROWS = 40
# Sizes of type, largest first: the commands, the width of a digit, and the space between columns, in points.
_LATEX_SIZES = (
    ("", 5.0, 12),
    (r"\footnotesize\setlength{\tabcolsep}{3pt}", 4.25, 6),
    (r"\scriptsize\setlength{\tabcolsep}{3pt}", 4.0, 6),
)
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
}
_CELL = "padding:0.15em 0.7em;background:none;vertical-align:top"


def number(value: float) -> str:
    """Format an estimate: four decimals, or more where those would show fewer than three digits."""
    if not isfinite(value):
        return "" if value != value else str(value)
    size = abs(value)
    return (
        f"{value:.4f}"
        if size == 0 or 0.01 <= size < 1e7
        else f"{value:.6f}"
        if 1e-4 <= size < 1
        else f"{value:.3e}"
    )


def p_value(value: float) -> str:
    """Format a p-value."""
    return "" if value != value else "<0.0001" if value < 1e-4 else f"{value:.4f}"


@dataclass(frozen=True)
class Table:
    """Rows of text whose first cell is a label. Without a `header` it is a list of facts, aligned left.

    Attributes
    ----------
    n_labels : int
        How many cells of a row are labels.
    by_quantile : bool
        Whether the other columns are quantiles, so that a table too wide for the page may be split.
    """

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    n_labels: int = 1
    by_quantile: bool = False

    @classmethod
    def of_frame(cls, title: str, frame: pd.DataFrame) -> "Table":
        """Tabulate a frame, with its index as the labels."""
        rows = [
            [str(label), *(number(cell) if isinstance(cell, float) else str(cell) for cell in cells)]
            for label, *cells in frame.itertuples()
        ]
        return cls(title, ["", *map(str, frame.columns)], rows)

    @classmethod
    def of_tests(
        cls,
        title: str,
        labels: Iterable[str],
        tests: pd.DataFrame,
        df: float | FloatArray,
        alpha: float | None,
    ) -> "Table":
        """Tabulate the tidy columns of t tests, with their intervals unless `alpha` is None."""
        letter = "t" if np.isfinite(df).any() else "z"
        columns = {
            "": list(labels),
            "Estimate": map(number, tests["estimate"]),
            "Std. error": map(number, tests["std_error"]),
            **({"df": (f"{each:.1f}" for each in df)} if isinstance(df, np.ndarray) else {}),
            letter: (f"{statistic:.3f}" for statistic in tests["statistic"]),
            f"P>|{letter}|": map(p_value, tests["p_value"]),
        }
        if alpha is not None:
            columns[f"[{alpha / 2:g}"] = map(number, tests["conf_low"])
            columns[f"{1 - alpha / 2:g}]"] = map(number, tests["conf_high"])
        return cls(title, list(columns), list(zip(*columns.values(), strict=True)))

    def _widths(self) -> list[int]:
        return [
            max(map(len, column)) for column in zip(*filter(None, [self.header, *self.rows]), strict=True)
        ]

    def _split(self, fits: Callable[["Table"], bool]) -> list["Table"]:
        """Deal the quantiles into the fewest tables that are narrow enough."""
        if not self.by_quantile or fits(self):
            return [self]
        columns = np.arange(1, len(self.header))
        most = next((n for n in range(1, len(columns)) if not fits(self._columns(columns[: n + 1]))), 1)
        first, *others = map(self._columns, np.array_split(columns, -(-len(columns) // most)))
        return [replace(first, title=self.title), *others]

    def _columns(self, chosen: Iterable[int]) -> "Table":
        header, *rows = ([row[0], *(row[k] for k in chosen)] for row in [self.header, *self.rows])
        return Table("", header, rows)

    def text_lines(self) -> list[str]:
        parts = self._split(lambda part: sum(part._widths()) + 2 * len(part.header) <= _MOST_TEXT_WIDTH)
        if len(parts) > 1:
            return [line for part in parts for line in ["", *part.text_lines()]][1:]
        rows = [[" ".join(cell.splitlines()) for cell in row] for row in [self.header, *self.rows] if row]
        widths, n = self._widths(), self.n_labels
        if not self.header:
            indent = " " * (widths[0] + 3)
            return [
                _wrap(f"{label}:".ljust(len(indent)) + value, subsequent_indent=indent)
                for label, value in rows
            ]
        return [
            "  ".join([*map(str.ljust, row[:n], widths), *map(str.rjust, row[n:], widths[n:])]).rstrip()
            for row in rows
        ]

    def as_html(self) -> str:
        align = "right;white-space:nowrap" if self.header else "left"

        def line(cells: Sequence[str], tag: str) -> str:
            label = "".join(
                f'<th style="{_CELL};text-align:left;font-weight:normal">{html.escape(c, False)}</th>'
                for c in cells[: self.n_labels]
            )
            others = (
                f'<{tag} style="{_CELL};text-align:{align}">{html.escape(c, False)}</{tag}>'
                for c in cells[self.n_labels :]
            )
            return f'<tr style="background:none">{label}{"".join(others)}</tr>'

        style = (
            "caption-side:top;text-align:left;font-weight:bold;color:inherit;white-space:nowrap;"
            "padding:0.3em 0.7em"
        )
        caption = f'<caption style="{style}">{html.escape(self.title, False)}</caption>' if self.title else ""
        head = (
            f'<thead style="border-bottom:1px solid">{line(self.header, "th")}</thead>' if self.header else ""
        )
        body = "\n".join(line(row, "td") for row in self.rows)
        return (
            '<div style="overflow-x:auto"><table style="border-collapse:collapse;margin:0 0 0.8em 0">'
            f"{caption}{head}<tbody>\n{body}\n</tbody></table></div>"
        )

    def as_latex(self) -> str:
        table = self
        if self.by_quantile and self._latex_size() > 1:
            table = replace(self, rows=[line for row in self.rows for line in _intervals_beneath(row)])
        parts = table._split(lambda part: part._latex_size() < len(_LATEX_SIZES))
        size = _LATEX_SIZES[min(max(part._latex_size() for part in parts), len(_LATEX_SIZES) - 1)][0]
        return "\n".join(
            replace(
                part, title="" if first else part.title, rows=part.rows[first : first + _LATEX_ROWS]
            )._tabular(size)
            for part in parts
            for first in range(0, len(part.rows), _LATEX_ROWS)
        )

    def _latex_size(self) -> int:
        """Count the sizes of type in which the table would be wider than a line."""
        if not self.header:
            return 0
        digits = sum(
            max(map(_typeset_length, column)) for column in zip(self.header, *self.rows, strict=True)
        )
        return sum(digits * digit + len(self.header) * gap > _LATEX_LINE for _, digit, gap in _LATEX_SIZES)

    def _tabular(self, size: str) -> str:
        def line(cells: Sequence[str]) -> str:
            # The braces keep a label that starts with [ or * from being read as an option of the \\ before
            # it.
            first = f"{{{_latex(cells[0])}}}" if cells[0][:1] in ("[", "*") else _latex(cells[0])
            return " & ".join([first, *map(_latex, cells[1:])]) + r" \\"

        columns = "l" * self.n_labels + "r" * (len(self.header) - self.n_labels)
        if not self.header:
            _, digit, gap = _LATEX_SIZES[0]
            label = digit * max(_typeset_length(row[0]) for row in self.rows) + 3 * gap
            columns = rf"lp{{{max(1 - label / _LATEX_LINE, 0.3):.2f}\linewidth}}"
        title = [rf"\noindent\textbf{{{_latex(self.title)}}}\par\nopagebreak"] if self.title else []
        head = [line(self.header), r"\hline"] if self.header else []
        body = [r"\hline", *head, *map(line, self.rows), r"\hline"]
        tabular = "\n".join([rf"\noindent\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}\par"])
        return "\n".join([*title, (f"{{{size}{tabular}}}" if size else tabular) + r"\medskip"])


def _typeset_length(text: str) -> float:
    """Estimate the width of `text` in Computer Modern, in digits."""
    return sum(
        0.68 if mark in " .,:()[]-|fijlt" else 1.5 if mark.isupper() or mark in "<>mw" else 1 for mark in text
    )


def _intervals_beneath(row: Sequence[str]) -> list[Sequence[str]]:
    """Move what the cells of a row have in brackets to a line of its own."""
    estimates, _, beside = zip(*(cell.partition(" ") for cell in row[1:]), strict=True)
    return [[row[0], *estimates], ["", *beside]] if any(beside) else [row]


def _wrap(text: str, subsequent_indent: str = "") -> str:
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=subsequent_indent, break_long_words=False, break_on_hyphens=False
    )


def _latex(text: str) -> str:
    return "".join(_LATEX.get(mark, mark) for mark in " ".join(text.splitlines())).replace("--", "-{}-")


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, tables and notes. It prints as text, and shows as HTML in Jupyter."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        """Return the summary as plain text."""
        blocks = [table.text_lines() for table in self.tables]
        width = max(_WIDTH, *(len(part) for block in blocks for line in block for part in line.splitlines()))
        lines = [self.title, "=" * width]
        for table, block in zip(self.tables, blocks, strict=True):
            lines += [*([table.title] if table.title else []), *block, "-" * width]
        lines[-1] = "=" * width
        return "\n".join([*lines, *map(_wrap, self.notes)])

    def as_html(self) -> str:
        """Return an HTML fragment. Its classes tell MathJax to leave dollar signs alone."""
        notes = (
            f'<p style="font-size:90%;margin:0.2em 0.7em;max-width:52em">{html.escape(n, False)}</p>'
            for n in self.notes
        )
        style = "font-weight:bold;font-size:110%;margin:0.4em 0.55em"
        title = f'<p style="{style}">{html.escape(self.title, False)}</p>'
        parts = [title, *(table.as_html() for table in self.tables), *notes]
        return "\n".join(['<div class="qmixed tex2jax_ignore mathjax_ignore">', *parts, "</div>"])

    def as_latex(self) -> str:
        """Return a LaTeX fragment that needs no package."""
        title = rf"\noindent\textbf{{\large {_latex(self.title)}}}\par\nopagebreak\medskip"
        notes = (rf"\noindent{{\footnotesize {_latex(note)}\par}}" for note in self.notes)
        return "\n".join([title, *(table.as_latex() for table in self.tables), *notes]) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
