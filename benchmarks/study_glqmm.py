"""Lu and Fan's simulation: samples of 59 subjects from a population that mimics the epilepsy trial.

Run ``python -m benchmarks.study_glqmm``. The model for the quantiles is a working model, so, as in the paper,
the truth is its own fit to the population.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import qmixed as qm
from benchmarks.harness import markdown_table

FORMULA = "y ~ Base + Trt + Age + Visit + Base:Trt"
TAUS = (0.25, 0.5, 0.85)
SIGMA2, NU2 = 0.24, 0.44
N_SUBJECTS, N_VISITS = 59, 4
STRUCTURES = {"subject": False, "subject and observation": True}


def take_subjects(data: pd.DataFrame, subjects: np.ndarray) -> pd.DataFrame:
    rows = (N_VISITS * subjects[:, None] + np.arange(N_VISITS)).ravel()
    return data.iloc[rows].assign(subject=np.arange(len(rows)) // N_VISITS).reset_index(drop=True)


def population(n_subjects: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw Poisson counts with gamma effects for resampled patients; `fresh` has the same effects as `y`."""
    epil = qm.datasets.load("epil").sort_values(["subject", "period"])
    covariates = pd.DataFrame(
        {
            "Base": np.log(epil["base"] / 4),
            "Trt": (epil["trt"] == "progabide").astype(float),
            "Age": np.log(epil["age"]),
            "Visit": (epil["period"] - 2.5) / 5,
        }
    )
    data = take_subjects(covariates, rng.integers(N_SUBJECTS, size=n_subjects))
    mean = np.exp(data.eval("-1.3 + 0.88 * Base - 0.88 * Trt + 0.5 * Age - 0.23 * Visit + 0.34 * Base * Trt"))
    subject_effects = rng.gamma(1 / SIGMA2, SIGMA2, n_subjects).repeat(N_VISITS)
    mean *= rng.gamma(subject_effects / NU2, NU2)
    return data.assign(y=rng.poisson(mean), fresh=rng.poisson(mean))


def fit(data: pd.DataFrame, tau: float, observation_effects: bool):
    return qm.glqmm(FORMULA, data, group="subject", tau=tau, observation_effects=observation_effects)


def covers(results, truth: pd.Series) -> pd.Series:
    limits = results.conf_int()
    return (limits[0] <= truth) & (truth <= limits[1])


def study(samples, tau, observation_effects, truth, n_bootstrapped, n_boot) -> tuple[list, list, list]:
    """Return the table rows of one design: the overview, the bias and the bootstrap coverage."""
    errors, below, conditional, bootstrap, dispersions = [], [], [], [], []
    for number, data in enumerate(samples):
        try:
            results = fit(data, tau, observation_effects)
        except (qm.InputError, qm.EstimationError):
            continue
        if not results.converged:
            continue
        errors.append(results.params - truth)
        dispersions.append(results.dispersions.iloc[:2])
        below.append((data["fresh"] <= results.fittedvalues).mean())
        conditional.append(covers(results.with_inference("conditional"), truth))
        if number < n_bootstrapped:
            bootstrap.append(covers(results.with_inference("bootstrap", n_boot=n_boot, seed=number), truth))
    conditional_coverage = 100 * np.mean(conditional, axis=0)
    overview = [
        f"{len(errors)} of {len(samples)}",
        ", ".join(f"{value:.3f}" for value in np.mean(dispersions, axis=0)),
        f"{np.mean(below):.2f}",
        f"{conditional_coverage.min():.0f} to {conditional_coverage.max():.0f}",
    ]
    moments = zip(np.mean(errors, axis=0), np.std(errors, axis=0), strict=True)
    bias = [f"{mean:.2f} ({deviation:.2f})" for mean, deviation in moments]
    return overview, bias, [f"{100 * share:.0f}" for share in np.mean(bootstrap, axis=0)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--bootstrapped", type=int, default=150, help="how many samples get a bootstrap")
    parser.add_argument("--n-boot", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore", qm.QMixedWarning)

    rng = np.random.default_rng(2020)
    everyone = population(10_000, rng)
    samples = [take_subjects(everyone, rng.choice(10_000, N_SUBJECTS, False)) for _ in range(options.samples)]
    tables: tuple[list, list, list] = ([], [], [])
    for name, observation_effects in STRUCTURES.items():
        for tau in TAUS:
            truth = fit(everyone, tau, observation_effects).params
            rows = study(samples, tau, observation_effects, truth, options.bootstrapped, options.n_boot)
            for table, row in zip(tables, rows, strict=True):
                table.append([name, tau, *row])

    overview = ["Converged", "Mean sigma2, nu2", "Fresh responses below the fit", "Conditional coverage, %"]
    bootstrapped = min(options.bootstrapped, options.samples)
    titles = {
        f"Overview; the population has sigma2 {SIGMA2} and nu2 {NU2}": overview,
        "Bias (standard deviation)": list(truth.index),
        f"Coverage of 95% bootstrap intervals, %; {bootstrapped} samples, {options.n_boot} replicates": list(
            truth.index
        ),
    }
    for (title, header), table in zip(titles.items(), tables, strict=True):
        print(f"{title}:\n\n{markdown_table(['Effects', 'tau', *header], table)}\n")


if __name__ == "__main__":
    main()
