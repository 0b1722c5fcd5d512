"""How many real rows, left out of the fit, the 90% band of `predict_distribution` holds.

Run as ``python -m benchmarks.study_centiles``. It needs R with nlme, mlmRev and survival for the data.
"""

import warnings

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.harness import markdown_table
from benchmarks.qmer_designs import generator
from benchmarks.real_data.case import r_table

#: The data, the fixed part, the group and the transform.
MODELS = [
    ("survival::pbcseq", "albumin ~ day + age", "id", None),
    ("survival::pbcseq", "bili ~ day + age", "id", "log"),
    ("survival::pbcseq", "protime ~ day + age", "id", None),
    ("survival::pbcseq", "ast ~ day + age", "id", "boxcox"),
    ("nlme::Milk", "protein ~ Time + Diet", "Cow", None),
    ("nlme::MathAchieve", "MathAch ~ SES + Sex", "School", None),
    ("nlme::bdf", "langPOST ~ IQ.verb + ses", "schoolNR", None),
    ("mlmRev::Exam", "normexam ~ standLRT + sex", "school", None),
    ("mlmRev::egsingle", "math ~ year + female", "childid", None),
]
KEPT_ROWS, SPLITS = 3, 10


def _inside(distribution: qm.PredictiveDistribution, y: pd.Series) -> float:
    low, high = distribution.interval(0.9)
    return float(np.mean((low <= y) & (y <= high)))


def one_split(data: pd.DataFrame, fixed: str, group: str, transform: str | None, split: int) -> list[float]:
    """Return the shares held: of known groups, new ones with a history, new ones without, and `exact`."""
    data, response = data.sample(frac=1, random_state=generator(fixed, split)), fixed.split()[0]
    kept = data.groupby(group).cumcount() < KEPT_ROWS
    new = pd.factorize(data[group], sort=True)[0] % SPLITS == split
    formula, later = f"{fixed} + (1 | {group})", data[~kept]
    fit, others = (qm.qmer(formula, rows, transform=transform) for rows in (data[kept], data[~new]))
    exact = qm.lqmm(fixed, data[kept], group=group, tau=[0.05, 0.95], method="exact").predict(later, level=1)
    unseen = data[new & ~kept]
    return [
        _inside(fit.predict_distribution(later), later[response]),
        _inside(others.predict_distribution(unseen, history=data[new & kept]), unseen[response]),
        _inside(others.predict_distribution(data[new], population=True), data[new][response]),
        later[response].between(exact[0.05], exact[0.95]).mean(),
    ]


def main() -> None:
    warnings.simplefilter("ignore", qm.QMixedWarning)
    rows = []
    for source, fixed, group, transform in MODELS:
        data = r_table(source)
        shares = np.mean([one_split(data, fixed, group, transform, split) for split in range(SPLITS)], axis=0)
        name = f"{source.partition('::')[2]}: {fixed.split()[0]}" + f", {transform}" * bool(transform)
        rows.append([name, *(f"{100 * share:.1f}" for share in shares)])
    header = ["Response", "Known subject", "New, with a history", "Population", "Two quantiles of `exact`"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    main()
