"""Records R's answers for the cases in this folder again.

Run ``python -m tests.r_reference.record FOLDER [NAME ...]`` with rpy2 and the R packages installed; the names
are those of the files, by default all. To add a case, first append to its file what the recorder reads: the
"data", the "args" and the like.
"""

import json
import sys
from pathlib import Path

import numpy as np

from tests.live_r import LiveR
from tests.reference import cases, read_data

REPRODUCIBLE = 1e-7
PERTURBATIONS = 3


def _literal(value):
    return str(value).upper() if isinstance(value, bool) else repr(value)


def _define_fit(r, data, args, control):
    """Give R `fit_to(seed)`, which fits the case; a seed above 0 perturbs the response by 1e-13."""
    r.assign("d0", data)
    response = args["formula"].partition("~")[0].strip()
    plain = [
        f"{name} = {_literal(args[name])}"
        for name in ("covariance", "tau", "nK", "type", "rule")
        if name in args
    ]
    weights = [f"weights = d${args['weights']}"] if "weights" in args else []
    options = ", ".join(
        f"{name} = {_literal(value)}" for name, value in {"method": args["method"], **(control or {})}.items()
    )
    call = ", ".join(
        [args["formula"], f"random = {args['random']}", f"group = {args['group']}", *plain, *weights]
    )
    r.eval(f"""
        fit_to <- function(seed) {{
          set.seed(seed); d <<- d0
          if (seed > 0) d${response} <<- d0${response} * (1 + 1e-13 * rnorm(nrow(d0)))
          suppressWarnings(lqmm({call}, data = d, control = list({options})))
        }}""")


def _drift(r, numbers):
    """How far the R expression `numbers` of `fit` moves under the perturbations.

    It leaves the plain `fit` in R.
    """
    values = [r(f"fit <- fit_to({seed}); {numbers}") for seed in range(PERTURBATIONS, -1, -1)]
    return float(np.abs(np.array(values) - values[-1]).max())


def fit_case(r, data, args, control):
    """Return R's answers for one fit."""
    _define_fit(r, data, args, control)
    drift = _drift(r, "c(fit$theta, fit$scale, fit$logLik)")
    theta_z, effects = r("fit$theta_z"), r("as.matrix(ranef(fit))")
    diagonal = args.get("covariance", "pdDiag") in ("pdDiag", "pdIdent")
    cov_re = r("VarCorr(fit)")
    return {
        "drift": drift,
        "reproducible": drift < REPRODUCIBLE,
        "r_variance_fault": args.get("type") == "robust" or bool(diagonal and (theta_z < 0).any()),
        "params": dict(zip(r("fit$nn").tolist(), r("fit$theta_x").tolist(), strict=True)),
        "theta_z": theta_z.tolist(),
        "re_names": r("fit$mm").tolist(),
        "cov_re": (
            cov_re if cov_re.ndim == 2 else np.diag(np.broadcast_to(cov_re, effects.shape[1]))
        ).tolist(),
        "scale": r("fit$scale").item(),
        "llf": r("fit$logLik").item(),
        "aic": r("AIC(fit)").item(),
        "opt": {name: int(r(f"fit$opt${name}").item()) for name in ("low_loop", "upp_loop")},
        "start": {"theta": r("fit$InitialPar$theta").tolist(), "scale": r("fit$InitialPar$sigma").item()},
        "ranef": dict(zip(r("rownames(ranef(fit))").tolist()[:6], effects[:6].tolist(), strict=True)),
        **{
            f"predict{level}": r(f"as.numeric(predict(fit, level = {level}))")[:12].tolist()
            for level in (0, 1)
        },
    }


def _record_fit(r, case):
    given = {key: case[key] for key in ("data", "args", "control")}
    return given | fit_case(r, read_data(case["data"]), case["args"], case["control"])


def _record_bootstrap(r, case):
    _define_fit(r, read_data(case["data"]), case["args"], None)
    options = f"R = {case['n_boot']}, seed = {case['seed']}"
    drift = _drift(r, f"replicates <- unclass(suppressWarnings(boot(fit, {options})))[, ]; replicates")
    drawn = f"set.seed({case['seed']}); sample(levels(d${case['args']['group']}), replace = TRUE)"
    return {key: case[key] for key in ("data", "args", "n_boot", "seed")} | {
        "terms": r("fit$nn").tolist(),
        "reproducible": drift < 100 * REPRODUCIBLE,
        "columns": ["estimate", "se", "lower", "upper", "p"],
        "table": r(f"suppressWarnings(summary(fit, {options}))$tTable").tolist(),
        "first_resample": r(drawn).tolist(),
        "replicates": r("replicates").tolist(),
    }


def _record_grid(r, case):
    r.eval(f"grid <- lqmm:::quad({case['q']}, {case['nK']}, '{case['type']}', {case['rule']})")
    return case | {
        "nodes": r("as.matrix(grid$nodes)").tolist(),
        "weights": r("as.numeric(grid$weights)").tolist(),
    }


def _given(case, *keys):
    return {key: case[key] for key in ("data", *keys, "args")}


def _named(r, values):
    return dict(zip(r(f"names({values})").tolist(), r(values).tolist(), strict=True))


def _record_lqm(r, case):
    r.assign("d", read_data(case["data"]))
    call = f"{case['args']['formula']}, data = d, tau = {case['args']['tau']}"
    r.eval(f"fit <- lqm({call}); exact <- quantreg::rq({call})")
    return _given(case) | {
        "params": _named(r, "coef(fit)"),
        "scale": r("fit$scale").item(),
        "llf": r("fit$logLik").item(),
        "nid_se": r("summary(fit, method = 'nid')$tTable[, 2]").tolist(),
        "rq_params": _named(r, "coef(exact)"),
        "rq_loss": r("exact$rho").item(),
    }


def _record_counts(r, case):
    args = case["args"]
    r.assign("d", read_data(case["data"]))
    call = f"{args['formula']}, data = d, tau = {args['tau']}, M = {args['M']}"
    r.eval(f"set.seed({case['r_seed']}); fit <- lqm.counts({call})")
    return _given(case, "r_seed") | {"params": _named(r, "coef(fit)"), "se": r("fit$tTable[, 2]").tolist()}


def _record_accuracy(r, case, call, level_1):
    """Fit by the R `call`, which lacks the arguments that both models share, and score it on the truth."""
    args, data = case["args"], read_data(case["data"])
    r.assign("d", data)
    r.eval(f"d${args['group']} <- factor(d${args['group']})")
    shared = f"random = {args['random']}, group = {args['group']}, tau = {args['tau']}"
    shared += f", covariance = '{args['covariance']}'"
    seconds = r(f"system.time(fit <- suppressWarnings({call}, {shared}, data = d)))[[3]]").item()
    fitted = r(f"as.numeric({level_1})")
    return {
        "rmse": float(np.sqrt(np.mean((fitted - data[case["truth"]]) ** 2))),
        "pnr": float(np.mean(data[args["formula"].partition("~")[0].strip()] < fitted)),
        "seconds": seconds,
    }


def _record_aqmm(r, case):
    scores = _record_accuracy(r, case, f"aqmm({case['args']['formula']}", "predict(fit, level = 1)")
    params = _named(r, "fit$theta_x")
    return _given(case, "truth") | {"params": {name: params[name] for name in case["params"]}} | scores


def _record_nlqmm(r, case):
    args = case["args"]
    start = ", ".join(f"b{k} = {value}" for k, value in enumerate(args["start"].values(), 1))
    control = f"nlqmmControl(initialize = '{case['r_start']}', beta = 0.2)"
    call = f"nlqmm({args['formula']}, fixed = {args['fixed']}, start = list({start}), control = {control}"
    # R's predict(level = 1) disagrees with its own fitted values. The data are sorted by group, as those are.
    scores = _record_accuracy(r, case, call, "fit$fitted")
    params = dict(zip(args["start"], r("as.numeric(fit$theta_x)").tolist(), strict=True))
    return _given(case, "truth", "r_start") | {"params": params} | scores


#: Each file, with its R package and its recorder.
RECORDERS = {
    "lqmm": ("lqmm", _record_fit),
    "lqmm_bootstrap": ("lqmm", _record_bootstrap),
    "quadrature": ("lqmm", _record_grid),
    "lqm": ("lqmm", _record_lqm),
    "lqm_counts": ("lqmm", _record_counts),
    "aqmm": ("aqmm", _record_aqmm),
    "nlqmm": ("nlqmm", _record_nlqmm),
}


def main(folder, names):
    r = LiveR()
    for name in names:
        package, recorder = RECORDERS[name]
        r.library(package)
        versions = {
            "r": r("as.character(getRversion())").item(),
            package: r(f"as.character(packageVersion('{package}'))").item(),
        }
        recorded = [recorder(r, case) for case in cases(name)]
        (folder / f"{name}.json").write_text(json.dumps(versions | {"cases": recorded}, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or RECORDERS)
