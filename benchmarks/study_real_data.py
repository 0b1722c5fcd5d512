"""Textbook models on the data of R's packages: how many fits are sound, warned of, or silently wrong.

Run ``python -m benchmarks.study_real_data [--only TEXT] [--verbose]``. It needs R with lme4, nlme, mgcv,
quantreg, MASS, survival and mlmRev, and fails if any fit is silently wrong. Every module of
`benchmarks.real_data` whose name ends in ``cases`` adds its list ``CASES``.
"""

import argparse
import pkgutil
import sys
from collections.abc import Sequence
from functools import cache
from importlib import import_module

from benchmarks import real_data
from benchmarks.harness import markdown_table
from benchmarks.real_data.case import Case, reference
from benchmarks.real_data.criteria import Verdict, judge

OUTCOMES = ("sound", "warned", "silently wrong")


def all_cases() -> list[Case]:
    names = [module.name for module in pkgutil.iter_modules(real_data.__path__)]
    modules = [import_module(f"{real_data.__name__}.{name}") for name in names if name.endswith("cases")]
    return [case for module in modules for case in module.CASES]


def describe(verdict: Verdict) -> str:
    faults = "".join(f"\n    {name}: {text}" for name, text in verdict.faults.items())
    said = "".join(f"\n    said: {text}" for text in verdict.of_estimates + verdict.of_errors)
    return f"{verdict.outcome}: {verdict.case.family}, {verdict.case.name}, tau {verdict.tau}{faults}{said}"


def counts(label: str, verdicts: Sequence[Verdict]) -> list[object]:
    models = {(verdict.case.function, verdict.case.name) for verdict in verdicts}
    found = [sum(verdict.outcome == outcome for verdict in verdicts) for outcome in OUTCOMES]
    cautioned = sum(verdict.outcome == "sound" and bool(verdict.of_estimates) for verdict in verdicts)
    return [label, len(models), len(verdicts), *found, cautioned]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="keep the models whose family or name holds this text")
    parser.add_argument(
        "--n-boot", type=int, default=50, help="replicates, where the default is the bootstrap"
    )
    parser.add_argument("--verbose", action="store_true", help="also list the warnings and their causes")
    options = parser.parse_args()
    known, verdicts = cache(reference), []
    for case in all_cases():
        if options.only in f"{case.family} {case.name}":
            for verdict in judge(case, known(case.data, case.peer), options.n_boot):
                verdicts.append(verdict)
                notable = verdict.faults or verdict.of_estimates
                if verdict.outcome == "silently wrong" or (options.verbose and notable):
                    print(describe(verdict), file=sys.stderr, flush=True)
    families = dict.fromkeys(verdict.case.family for verdict in verdicts)
    rows = [counts(family, [v for v in verdicts if v.case.family == family]) for family in families]
    header = [
        "Function, method",
        "Models",
        "Fits",
        "Sound",
        "Warned",
        "Silently wrong",
        "Sound, with a warning",
    ]
    print(markdown_table(header, [*rows, counts("**All**", verdicts)]))
    sys.exit(any(verdict.outcome == "silently wrong" for verdict in verdicts))


if __name__ == "__main__":
    main()
