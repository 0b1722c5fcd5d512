"""Coverage of the analytic standard errors of lqm and lqm_counts.

Run ``python -m benchmarks.study_independent``. The covariates have no effect, so their true coefficients are
zero at every quantile. One varies between groups only, the other within them too.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.harness import markdown_table

TAUS = (0.1, 0.5, 0.9)
#: The response (a continuous distribution or a mean count), groups, rows in each, and the standard errors.
DESIGNS = [
    ("normal", 200, 1, "nid"),
    ("normal", 200, 1, "sandwich"),
    ("normal", 15, 10, "sandwich"),
    ("normal", 50, 5, "sandwich"),
    ("chi-squared", 50, 5, "sandwich"),
    ("normal", 50, 5, "nid"),
    *((mean, *shape, "kernel") for mean in (1, 5, 50, 1000) for shape in ((500, 1), (100, 5))),
    (5, 500, 1, "sandwich"),
    (1000, 500, 1, "sandwich"),
]


def coverage(response, n_groups: int, size: int, cov_type: str, samples: int) -> list[str]:
    rng, n = np.random.default_rng(0), n_groups * size
    covered: dict[float, list] = {tau: [] for tau in TAUS}
    for _ in range(samples):
        data = pd.DataFrame({"between": rng.normal(size=n_groups).repeat(size), "within": rng.normal(size=n)})
        options = {"group": np.arange(n) // size if size > 1 else None, "tau": TAUS, "method": "exact"}
        if isinstance(response, str):
            errors = rng.normal(size=n) if response == "normal" else rng.chisquare(2, n)
            data["y"] = rng.normal(size=n_groups).repeat(size) + errors
            fits = qm.lqm("y ~ between + within", data, **options)
        else:
            data["y"] = rng.poisson(response * rng.gamma(4, 1 / 4, n_groups).repeat(size))
            fits = qm.lqm_counts("y ~ between + within", data, M=5, **options)
        for tau in TAUS:
            try:
                covered[tau].append(fits[tau].with_inference(cov_type).pvalues.iloc[1:] > 0.05)
            except qm.EstimationError:
                continue
    return [", ".join(f"{100 * share:.0f}" for share in np.mean(covered[tau], axis=0)) for tau in TAUS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    samples = parser.parse_args().samples
    warnings.simplefilter("ignore", qm.QMixedWarning)
    rows = []
    for response, n_groups, size, cov_type in DESIGNS:
        model = f"lqm, {response}" if isinstance(response, str) else f"lqm_counts, mean {response}"
        shares = coverage(response, n_groups, size, cov_type, samples)
        rows.append([model, f"{n_groups} x {size}", cov_type, *shares])
    print("Coverage of 95% intervals in %, for the covariates between and within groups:\n")
    print(markdown_table(["Model", "Groups x rows", "Errors", *(f"tau {tau}" for tau in TAUS)], rows))


if __name__ == "__main__":
    main()
