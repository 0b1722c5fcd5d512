"""Example data, exported from R's packages with R's column names. `describe` credits each source."""

from pathlib import Path

import pandas as pd

from qmixed.exceptions import check_choice

_DESCRIPTIONS = {
    "orthodont": "Distance (mm) from the pituitary to the pterygomaxillary fissure in 27 children at ages "
    "8 to 14. Potthoff and Roy (1964), Biometrika 51, 313-326; from the R package nlme.",
    "sleepstudy": "Reaction time (ms) of 18 subjects over 10 days of a sleep restriction study. "
    "Belenky et al. (2003), Journal of Sleep Research 12, 1-12; from the R package lme4.",
    "indometh": "Plasma concentration of indomethacin in 6 subjects after an injection. "
    "Kwan et al. (1976), Journal of Pharmacokinetics and Biopharmaceutics 4, 255-280; from the R package "
    "datasets.",
    "soybean": "Leaf weight (g) per plant of two soybean varieties in 48 plots over three seasons. "
    "Davidian and Giltinan (1995), Nonlinear Models for Repeated Measurement Data; from the R package nlme.",
    "theoph": "Serum concentration of theophylline in 12 subjects after an oral dose. "
    "Boeckmann, Sheiner and Beal (1994), NONMEM Users Guide, Part V; from the R package datasets.",
    "epil": "Seizure counts of 59 patients in four two-week periods of a trial of progabide. "
    "Thall and Vail (1990), Biometrics 46, 657-671; from the R package MASS.",
    "pbcseq": "Laboratory values at the visits of 312 patients in a Mayo Clinic trial in primary biliary "
    "cirrhosis. Murtaugh et al. (1994), Hepatology 20, 126-134; from the R package survival.",
    "egsingle": "Yearly mathematics scores of 1,721 children nested in 60 schools, from the US Sustaining "
    "Effects Study. Bryk, Raudenbush and Congdon (1996), HLM; from the R package mlmRev.",
    "penicillin": "Diameter (mm) of the zone of inhibition for 6 samples of penicillin crossed with 24 "
    "plates. Davies and Goldsmith (1972), Statistical Methods in Research and Production; from the R "
    "package lme4.",
    "star": "Reading and mathematics scores of 6,325 kindergarten pupils in 79 schools, randomised to small "
    "or regular classes in Tennessee's Project STAR. Finn and Achilles (1990), American Educational Research "
    "Journal 27, 557-577; from the R package mlmRev.",
}


def names() -> list[str]:
    """List the data sets."""
    return list(_DESCRIPTIONS)


def describe(name: str) -> str:
    """Say what a data set holds and who collected it."""
    check_choice("name", name, _DESCRIPTIONS)
    return _DESCRIPTIONS[name]


def load(name: str) -> pd.DataFrame:
    """Return a data set. R's factors arrive as plain text or numbers, so their levels are in sorted order."""
    name = name.lower() if isinstance(name, str) else name
    source = describe(name)
    package = Path(__file__).parent
    # A wheel carries the files inside the package; a checkout has them beside it.
    folder = package / "_datasets" if (package / "_datasets").is_dir() else package.parent / "datasets"
    frame = pd.read_csv(folder / f"{name}.csv")
    frame.attrs["source"] = source
    return frame
