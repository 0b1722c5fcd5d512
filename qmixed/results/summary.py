"""Tables for a report, as text, HTML and LaTeX. Whatever came from the user stays literal in each."""

import html
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import isfinite

import pandas as pd

_WIDTH = 78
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
    """Rows of text whose first cell is a label. Without a `header` it is a list of facts, aligned left."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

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
        cls, title: str, labels: Iterable[str], tests: pd.DataFrame, df: float, alpha: float
    ) -> "Table":
        """Tabulate the tidy columns of t tests."""
        law = "t" if isfinite(df) else "z"
        header = ["", "Estimate", "Std. error", law, f"P>|{law}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        rows = [
            [label, number(row.estimate), number(row.std_error), f"{row.statistic:.3f}", p_value(row.p_value),
             number(row.conf_low), number(row.conf_high)]
            for label, row in zip(labels, tests.itertuples(), strict=True)
        ]  # fmt: skip
        return cls(title, header, rows)

    def text_lines(self) -> list[str]:
        rows = [[" ".join(cell.splitlines()) for cell in row] for row in [self.header, *self.rows] if row]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        if not self.header:
            indent = " " * (widths[0] + 3)
            return [
                _wrap(f"{label}:".ljust(len(indent)) + value, subsequent_indent=indent)
                for label, value in rows
            ]
        return [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in rows
        ]

    def as_html(self) -> str:
        align = "right" if self.header else "left"

        def line(cells: Sequence[str], tag: str) -> str:
            label = (
                f'<th style="{_CELL};text-align:left;font-weight:normal">{html.escape(cells[0], False)}</th>'
            )
            others = (
                f'<{tag} style="{_CELL};text-align:{align}">{html.escape(c, False)}</{tag}>'
                for c in cells[1:]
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
            '<table style="border-collapse:collapse;margin:0 0 0.8em 0">'
            f"{caption}{head}<tbody>\n{body}\n</tbody></table>"
        )

    def as_latex(self) -> str:
        def line(cells: Sequence[str]) -> str:
            # The braces keep a label that starts with [ or * from being read as an option of the \\ before
            # it.
            first = f"{{{_latex(cells[0])}}}" if cells[0][:1] in ("[", "*") else _latex(cells[0])
            return " & ".join([first, *map(_latex, cells[1:])]) + r" \\"

        columns = "l" + "r" * (len(self.header) - 1) if self.header else r"lp{0.65\linewidth}"
        title = [rf"\noindent\textbf{{{_latex(self.title)}}}\par\nopagebreak"] if self.title else []
        head = [line(self.header), r"\hline"] if self.header else []
        body = [r"\hline", *head, *map(line, self.rows), r"\hline"]
        return "\n".join(
            [*title, rf"\noindent\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}\par\medskip"]
        )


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
        return '<div class="qmixed tex2jax_ignore mathjax_ignore">\n' + "\n".join(parts) + "\n</div>"

    def as_latex(self) -> str:
        """Return a LaTeX fragment that needs no package."""
        title = rf"\noindent\textbf{{\large {_latex(self.title)}}}\par\nopagebreak\medskip"
        notes = (rf"\noindent{{\footnotesize {_latex(note)}\par}}" for note in self.notes)
        return "\n".join([title, *(table.as_latex() for table in self.tables), *notes]) + "\n"

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
