"""Tests of linear constraints on coefficients, returned as statsmodels returns them.

statsmodels is slow to import, so other modules import this one only when a test is asked for.
"""

import re
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from qmixed.exceptions import InputError, UnavailableError
from qmixed.inference.wald import t_columns, wald_statistic
from qmixed.records import FloatArray
from qmixed.results.state import QuantileFit
from qmixed.results.summary import Summary, Table, p_value


class _Printable:
    """Prints through `Summary`, since statsmodels' tables do not escape the user's names."""

    summary: Callable[..., Summary]

    def __str__(self) -> str:
        return str(self.summary())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class TTest(_Printable, ContrastResults):
    """A t test of each constraint: `effect`, `sd`, `tvalue`, `pvalue`, `conf_int()`, `summary_frame()`."""

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        tests = pd.DataFrame(t_columns(self.effect, self.sd, self.df_denom, alpha))
        tests = tests.assign(statistic=np.ravel(self.tvalue), p_value=np.ravel(self.pvalue))
        table = Table.of_tests("", xname or self.c_names, tests, self.df_denom, alpha)
        return Summary(title or "Tests of linear constraints", [table])


class WaldTest(_Printable, ContrastResults):
    """A joint test: `statistic`, `pvalue`, `df_num`, and for an F test `fvalue` and `df_denom`."""

    notes: Sequence[str] = ()

    def summary(
        self, xname: Sequence[str] | None = None, alpha: float = 0.05, title: str | None = None
    ) -> Summary:
        is_f = self.distribution == "F"
        freedom = f"{self.df_num} and {round(self.df_denom, 1):g}" if is_f else f"{self.df_num}"
        facts = [
            ("F" if is_f else "Chi-squared", f"{self.statistic:.3f}"),
            ("Degrees of freedom", freedom),
            ("p-value", p_value(self.pvalue)),
        ]
        return Summary(title or "Wald test", [Table("", [], facts)], self.notes)

    def conf_int(self, alpha: float = 0.05) -> NoReturn:
        raise UnavailableError("A joint test has no table of estimates; for each constraint's, call t_test.")

    def summary_frame(self, xname: Sequence[str] | None = None, alpha: float = 0.05) -> NoReturn:
        self.conf_int()


class TermTests(_Printable, WaldTestResults):
    """A joint test for each term, in `table`."""

    def summary(self) -> Summary:
        header = ["", "F" if self.distribution == "F" else "Chi-squared", "Constraints", "p-value"]
        rows = [
            [r.Index, f"{r.statistic:.3f}", str(r.df_constraint), p_value(r.pvalue)]
            for r in self.table.itertuples()
        ]
        return Summary("Wald tests of terms", [Table("", header, rows)])


def read_constraints(given: object, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Return R and q of ``R @ params == q`` from text, a matrix, a pair (R, q) or a dict."""
    # Aliases keep patsy's tokeniser away from the labels, which may hold any character.
    alias = {name: f"_b{position}_" for position, name in enumerate(names)}
    spellings = alias | {
        name.replace(" ** ", mark): alias[name] for name in names for mark in ("^", "**", " ^ ")
    }
    labels = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
    pattern = re.compile(rf"(?<![\w.])`?({labels})`?(?![\w.])")

    def translate(value: object) -> object:
        return pattern.sub(lambda match: spellings[match[1]], value) if isinstance(value, str) else value

    translated = translate(given)
    if isinstance(given, dict):
        translated = {translate(key): value for key, value in given.items()}
    elif isinstance(given, list):
        translated = [translate(value) for value in given]
    try:
        constraint = patsy.DesignInfo(list(alias.values())).linear_constraint(translated)
    except (patsy.PatsyError, ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"The constraint {given!r} cannot be read ({getattr(error, 'message', error)}). The "
            f"coefficients are {', '.join(map(repr, names))}."
        ) from None
    return constraint.coefs, constraint.constants.ravel()


def spell(weights: FloatArray, names: Sequence[str]) -> str:
    """Write a combination of coefficients."""
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(weights, names, strict=True)
        if weight
    ]
    return " ".join(parts).removeprefix("+ ")


def t_test(fit: QuantileFit, given: object) -> TTest:
    """Test each constraint by itself."""
    names = fit.model.param_names
    contrast, target = read_constraints(given, names)
    df = fit.uncertainty.df_of(lambda draw: contrast @ draw.params)
    effect, sd = contrast @ fit.estimate.params, np.sqrt(((contrast @ fit.cov) * contrast).sum(axis=1))
    statistic = (effect - target) / sd
    if np.isfinite(df).any():
        test = TTest(t=statistic.squeeze(), effect=effect, sd=sd, df_denom=df)
    else:
        test = TTest(statistic=statistic.squeeze(), effect=effect, sd=sd, df_denom=df, distribution="norm")
    test.c_names = [
        f"{spell(row, names)} = {value + 0.0:g}" for row, value in zip(contrast, target, strict=True)
    ]
    return test


def wald_test(
    contrast: FloatArray, excess: FloatArray, cov: FloatArray, df: float, use_f: bool | None
) -> WaldTest:
    """Test the constraints together: by F where t is in use, and otherwise by chi-squared."""
    statistic, count = wald_statistic(contrast, excess, cov)
    if np.isfinite(df) if use_f is None else use_f:
        return WaldTest(F=statistic / count, df_num=count, df_denom=min(df, 1e12))
    test = WaldTest(statistic=statistic, df_denom=count, distribution="chi2", dist_args=(count,))
    test.df_num = count
    return test


def joint_test(
    fit: QuantileFit, contrast: FloatArray, target: FloatArray | float, use_f: bool | None
) -> WaldTest:
    """Test constraints on the coefficients of one fit together."""
    df = np.min(fit.uncertainty.df_of(lambda draw: contrast @ draw.params))
    return wald_test(contrast, contrast @ fit.estimate.params - target, fit.cov, float(df), use_f)


def term_tests(fit: QuantileFit, use_f: bool | None) -> TermTests:
    """Test that all the coefficients of each term are zero."""
    terms, identity = fit.model.terms, np.eye(len(fit.cov))
    use_f = bool(np.isfinite(fit.uncertainty.df)) if use_f is None else use_f
    tests = [joint_test(fit, identity[start:stop], 0.0, use_f) for start, stop in terms.values()]
    rows = [(float(test.statistic), float(test.pvalue), test.df_num) for test in tests]
    table = pd.DataFrame(rows, list(terms), ["statistic", "pvalue", "df_constraint"])
    if use_f:
        table["df_denom"] = [float(test.df_denom) for test in tests]
    return TermTests(None, "F" if use_f else "chi2", None, table=table)
