"""How often `qmer` finds an effect of a placebo: a coin tossed for each group of a real data set.

Run as ``python -m benchmarks.study_placebo``. It needs R with nlme, lme4, mlmRev and survival for the data.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.harness import markdown_table
from benchmarks.qmer_designs import TAUS, generator
from benchmarks.real_data.case import r_table
from benchmarks.study_qmer import repeat
from qmixed.records import FloatArray

#: The data, the model, the factor whose levels get the placebo, and the transform.
MODELS = [
    ("nlme::Orthodont", "distance ~ age + (1 | Subject)", "Subject", None),
    ("nlme::Milk", "protein ~ Time + (1 | Cow)", "Cow", None),
    ("survival::pbcseq", "albumin ~ day + (1 | id)", "id", None),
    ("survival::pbcseq", "bili ~ day + (day | id)", "id", "log"),
    ("nlme::bdf", "langPOST ~ IQ.verb + (1 | schoolNR)", "schoolNR", None),
    ("mlmRev::Exam", "normexam ~ standLRT + (1 | school)", "school", None),
    ("mlmRev::egsingle", "math ~ year + (1 | schoolid/childid)", "schoolid", None),
    ("mlmRev::ScotsSec", "attain ~ verbal + (1 | primary) + (1 | second)", "second", None),
    ("lme4::Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", "plate", None),
]


def _rejected(data: pd.DataFrame, formula: str, factor: str, transform: str | None, index: int) -> FloatArray:
    codes, levels = pd.factorize(data[factor], sort=True)
    placebo = generator(formula, index).permutation(len(levels))[codes] % 2
    fits = qm.qmer(f"{formula} + placebo", data.assign(placebo=placebo), tau=TAUS, transform=transform)
    return np.append(fits.pvalues.loc["placebo"], fits.test_equal_slopes("placebo").pvalue) < 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    samples, rows = parser.parse_args().samples, []
    for source, formula, factor, transform in MODELS:
        data = r_table(source)
        shares = repeat(partial(_rejected, data, formula, factor, transform), samples).mean(axis=0)
        name = f"{source.partition('::')[2]}: {formula.split()[0]}" + f", {transform}" * bool(transform)
        rows.append([name, f"{factor} ({data[factor].nunique()})", *(f"{100 * s:.1f}" for s in shares)])
    header = ["Response", "Randomised by", *(f"Effect at {tau}" for tau in TAUS), "Unequal effects"]
    lead = f"Per cent of {samples} random allocations in which a 5% test finds the placebo's effect:"
    print(f"{lead}\n\n{markdown_table(header, rows)}")


if __name__ == "__main__":
    main()
