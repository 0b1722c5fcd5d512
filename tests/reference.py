"""Reading the answers recorded from R."""

import json
import re
from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parent / "r_reference"


def cases(name):
    return json.loads((FOLDER / f"{name}.json").read_text())["cases"]


def read_data(name):
    return pd.read_csv(FOLDER / "data" / name)


def r_name(label):
    """R's name for a coefficient that patsy calls `label`."""
    label = re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", label).replace(" ** ", "^").replace(" ^ ", "^")
    return "(Intercept)" if label == "Intercept" else label
