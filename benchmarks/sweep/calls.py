"""Calls every public member of a fit, and of what those return, and renders whatever can be shown."""

import inspect
import pickle
import tempfile
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import qmixed as qm
from benchmarks.sweep.scenarios import Scenario

OUR_ERRORS = (qm.InputError, qm.EstimationError)
#: Whatever could be fitted must give these; even an error of our own is a fault.
NEVER_REFUSED = {
    "summary",
    "params",
    "predict",
    "residuals",
    "resid",
    "save",
    "predict_distribution",
    "quantiles",
}
_FEW_REPLICATES = {"n_boot": 8, "n_jobs": 1}
Call = tuple[tuple[object, ...], dict[str, object]]


def call(*args: object, **options: object) -> Call:
    return args, options


@dataclass
class Outcome:
    """What became of a scenario: the members that answered, why others refused, and each fault."""

    answered: set[str] = field(default_factory=set)
    refused: dict[str, str] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)


def public_members(kind: type) -> list[str]:
    """List what a class offers; `fit` on results is only advice, and `plot` another name."""
    return [name for name in dir(kind) if not name.startswith("_") and name not in ("fit", "plot")]


def _unseen(rows: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Give the rows labels that the fit has not seen, of the same type."""
    return rows.assign(
        **{
            name: rows[name] + 10**9 if rows[name].dtype.kind == "i" else "new " + rows[name].astype(str)
            for name in columns
        }
    )


def _calls_of_results(
    results: qm.Results | qm.QuantileProcess, scenario: Scenario, folder: Path, smaller: object
) -> dict[str, list[Call]]:
    """Return the arguments to try, for the methods that need some or have paths that the defaults miss."""
    model, x, factor = results.model, scenario.x, scenario.factor
    design, terms = model.design, model.random_terms
    data = scenario.data.dropna(subset=[name for name in design.frame if name in scenario.data])
    columns = [str(term.factor).split(":")[-1] for term in terms]
    own = data[data[columns[0]] == data[columns[0]].iloc[0]] if terms else data[:4]
    stranger, outsider = _unseen(own, columns[:1]), _unseen(own, columns)
    first, taus = np.eye(len(model.param_names))[-1], getattr(results, "taus", None)
    at = ({x: [data[x].median()]} if x else {}) | ({factor: None} if factor else {})
    ends = [call(x, {x: [data[x].min(), data[x].max()]})] if x else []
    by_factor = [call(factor=term.factor) for term in terms] or [call()]
    new_rows = [call(), call(own, level=1), call(stranger, level=1, new_groups="typical")]
    histories = [call(rows[:1], history=rows[1:]) for rows in (stranger, outsider) if terms and len(own) > 1]
    return {
        "adjusted_predictions": [call(), call(at), call(at, scale="link")],
        "at": [call(0.3), call([0.2, 0.6])],
        "bootstrap": [call(**_FEW_REPLICATES)],
        "check_loss": [call(), call(own, level=1)],
        "compare_lr_test": [call(results if smaller is None else smaller)],
        "conf_int": [call(), call(0.1, "percentile")] if results.cov_type == "bootstrap" else [call()],
        "difference": [call(taus[0], taus[-1])] if taus else [],
        "f_test": [call(first)],
        "get": [call(0.5)],
        "pairwise": [call(factor, scale=scale) for scale in ("link", "response", "ratio")]
        if factor
        else ends,
        "plot_centiles": [call(by=factor if x else None)],
        "plot_groups": [call(groups=design.group_labels[:2])],
        "plot_ranef": by_factor[-1:],
        "plot_subject": histories[:1] or [call(own)],
        "predict": [*new_rows, call(own[:0]), *(call(own, level=[term.factor]) for term in terms)],
        "predict_distribution": [call(), call(own), call(outsider), call(own, population=True), *histories],
        "predict_interval": [(args or (own,), options | {"scale": "response"}) for args, options in new_rows],
        "ranef": by_factor,
        "ranef_sd": by_factor,
        "save": [call(folder / "fit.qm")],
        "t_test": [call(first)],
        "table": [call(), call("se"), call(None)],
        "test_equal_slopes": [call(), call(model.param_names[-1])],
        "wald_test": [call(np.eye(len(first))[-2:])],
        "with_inference": [
            call(kind) for kind in ("sandwich", "kernel", "opg", "nid", "conditional", "model")
        ]
        + [call("blb", n_subsets=2, subset_size=max(results.n_groups // 2, 2), **_FEW_REPLICATES)],
    }


def _calls_of_distribution(distribution: qm.PredictiveDistribution) -> dict[str, list[Call]]:
    scores = dict.fromkeys(("cdf", "sf", "pdf", "logcdf", "logsf", "logpdf"), [call(distribution.median())])  # noqa: RUF024
    return scores | {
        "ppf": [call(0.1)],
        "isf": [call(0.1)],
        "quantiles": [call([0, 0.5, 1])],
        "rvs": [call(2, 0)],
    }


class _Sweep:
    """One scenario. Unless `thorough`, it leaves out the plots and the resampling that can be avoided."""

    def __init__(self, scenario: Scenario, thorough: bool) -> None:
        self.scenario, self.thorough, self.outcome = scenario, thorough, Outcome()

    def attempt(self, name: str, work: Callable[[], object]) -> object:
        """Return what `work` gives, or None. A warning from another library's arithmetic is a fault too."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.simplefilter("error", RuntimeWarning)
                result = work()
        except Exception as error:
            if isinstance(error, OUR_ERRORS) and name not in NEVER_REFUSED:
                self.outcome.refused[name] = str(error)
            else:
                self.outcome.faults.append(f"{self.scenario}, {name}:\n{traceback.format_exc(-4)}")
            return None
        finally:
            plt.close("all")
        self.outcome.answered.add(name)
        return result

    def use(
        self, owner: object, calls: dict[str, list[Call]], left_out: tuple[str, ...] = ()
    ) -> Iterator[tuple[str, object]]:
        """Read each attribute and call each method, and yield the results once they are rendered."""
        self.attempt("summary", lambda: _render(owner))
        for name in public_members(type(owner)):
            if name.startswith(left_out):
                continue
            is_method = inspect.isfunction(inspect.getattr_static(type(owner), name))
            for args, options in calls.get(name, [call()]):

                def work(
                    name: str = name, args: tuple = args, options: dict = options, is_method: bool = is_method
                ) -> object:
                    member = getattr(owner, name)
                    return _render(member(*args, **options) if is_method else member)

                if (result := self.attempt(name, work)) is not None:
                    yield name, result

    def use_results(self, results: qm.Results | qm.QuantileProcess, folder: Path, thorough: bool) -> None:
        slow = () if thorough else ("plot", "bootstrap", "with_inference")
        smaller = None
        if self.thorough and isinstance(results, qm.Results):
            smaller = self.attempt("smaller fit", self.scenario.smaller(results.tau).fit)
        # aqmm's variances need a bootstrap, which by default is long.
        if self.scenario.function == "aqmm" and results.cov_type != "bootstrap":
            slow += ("variance_components",)
        for name, result in self.use(
            results, _calls_of_results(results, self.scenario, folder, smaller), slow
        ):
            if isinstance(result, qm.PredictiveDistribution) and len(result) < 100:
                list(self.use(result, _calls_of_distribution(result)))
            elif name.endswith(("_test", "_test_terms", "test_equal_slopes")) and not isinstance(
                result, tuple
            ):
                list(self.use(result, {}))
            elif name == "bootstrap":
                list(self.use(next(iter(result.values())) if isinstance(result, dict) else result, {}))
            elif name == "with_inference" or (name == "at" and result.cov_type != "bootstrap"):
                self.attempt("other summary", lambda result=result: _render(result.summary()))
        self.attempt("save", lambda: _render(qm.load(folder / "fit.qm").summary()))
        self.attempt("save", lambda: _render(pickle.loads(pickle.dumps(results))))
        self.attempt("compare", lambda: _render(qm.compare(results, results)))

    def run(self) -> Outcome:
        results = self.attempt("fit", self.scenario.fit)
        if results is None:
            return self.outcome
        if results.cov_type == "bootstrap":
            results = results.with_inference("bootstrap", **_FEW_REPLICATES)
            # With so few replicates all can fail, which the summary then says with an error.
            if self.attempt("bse", lambda: results.bse) is None:
                return self.outcome
        with tempfile.TemporaryDirectory() as folder:
            self.use_results(results, Path(folder), self.thorough)
            if isinstance(results, qm.QuantileProcess):
                self.use_results(results[results.taus[-1]], Path(folder), False)
        list(self.use(results.model, {"loglike": [], "from_formula": []}))
        if self.thorough and results.cov_type != "bootstrap":
            resampled = results.with_inference("bootstrap", **_FEW_REPLICATES)
            self.attempt(
                "variance_components", lambda: _render(resampled.variance_components(method="percentile"))
            )
        return self.outcome


def _render(result: object) -> object:
    """Show a result in every way that it offers."""
    if isinstance(result, Figure):
        result.canvas.draw()
    elif isinstance(result, qm.Summary):
        assert all((result.as_text(), result.as_html(), result.as_latex()))
    elif isinstance(result, pd.DataFrame | pd.Series):
        result.head(3).to_string()
    else:
        repr(result)
        getattr(result, "_repr_html_", str)()
    return result


def sweep(scenario: Scenario, thorough: bool = True) -> Outcome:
    """Fit a scenario and use everything that the results offer."""
    return _Sweep(scenario, thorough).run()
