"""A textbook model, with its data and its reference from R."""

import io
import re
import subprocess
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from benchmarks.harness import require_r

TAUS = (0.1, 0.5, 0.9)
_REFERENCES = Path(__file__).with_name("references.R")
_SCRIPT = """
invisible(Sys.setlocale("LC_COLLATE", "C")); set.seed(1); source("{references}")
write.csv(as.data.frame({data}), "data.csv", row.names = FALSE)
d <- read.csv("data.csv", stringsAsFactors = TRUE)
found <- suppressMessages(suppressWarnings({peer}))
if (is.null(found$least_se)) found$least_se <- found$se
for (name in c("coef", "se", "least_se", "curve", "curve_se")) write.csv(found[[name]], name)
write.csv(data.frame(sd = as.numeric(found$effect_sd)), "effect_sd")
"""


@dataclass(frozen=True)
class Reference:
    """What R says of a model, with a column for each of `TAUS`; `references.R` describes the parts."""

    data: pd.DataFrame
    coef: pd.DataFrame
    se: pd.DataFrame
    least_se: pd.DataFrame
    curve: pd.DataFrame
    curve_se: pd.DataFrame
    effect_sd: pd.Series


@dataclass(frozen=True)
class Case:
    """The call ``qmixed.<function>(formula, data, **options)``.

    `data` is an R expression for a table without missing values, and `peer` a call of a function of
    `references.R`.
    """

    function: str
    data: str
    formula: str
    peer: str
    options: Mapping[str, object] = field(default_factory=dict)

    @property
    def family(self) -> str:
        return self.function + (f", {self.options['method']}" if "method" in self.options else "")

    @property
    def name(self) -> str:
        source = re.search(r"::([\w.]+)", self.data)
        return f"{source[1] if source else self.data}: {self.formula}"


def term_key(name: str) -> str:
    """Spell a coefficient's label so that R's and qmixed's agree."""
    plain = re.sub(r"\[T\.|[][() ]", "", name).replace("**", "^").removesuffix(".Intercept")
    return ":".join(sorted(plain.split(":")))


def r_table(data: str) -> pd.DataFrame:
    """Return the table that the R expression `data` gives."""
    require_r(data.partition("::")[0])
    command = ["Rscript", "-e", f"write.csv(as.data.frame({data}), row.names = FALSE)"]
    return pd.read_csv(
        io.StringIO(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    )


def reference(data: str, peer: str) -> Reference:
    """Read the `data` from R, and fit the `peer` to them."""
    require_r("quantreg")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "run.R").write_text(
            _SCRIPT.format(references=_REFERENCES.as_posix(), data=data, peer=peer)
        )
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"R failed on {peer}: {done.stderr[-2000:]}")
        coef, se, least_se, curve, curve_se = (
            pd.read_csv(Path(folder, name), index_col=0).set_axis(TAUS, axis=1)
            for name in ("coef", "se", "least_se", "curve", "curve_se")
        )
        terms = [term_key(name) for name in coef.index]
        return Reference(
            pd.read_csv(Path(folder, "data.csv")),
            coef.set_axis(terms),
            se.set_axis(terms),
            least_se.set_axis(terms),
            curve,
            curve_se,
            pd.read_csv(Path(folder, "effect_sd"))["sd"],
        )
