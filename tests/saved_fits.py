"""Writes a small fit of each model to tests/saved/vN, for the current format version.

Run ``python -m tests.saved_fits`` once, when the version changes. The files of earlier versions stay as they
are.
"""

import json
from pathlib import Path

from qmixed.results.storage import FORMAT_VERSION
from tests.models import MODELS, make_data

if __name__ == "__main__":
    folder = Path(__file__).parent / "saved" / f"v{FORMAT_VERSION}"
    folder.mkdir(parents=True)
    new_rows, expected = make_data(12, 5)[::11].round(3), {}
    new_rows.to_csv(folder / "new_rows.csv", index=False)
    for case in MODELS:
        process = case.fit(
            case.data(n_groups=12, size=5), "center(x) + np.log(x) + f", tau=[0.5, 0.7], weights="w"
        )
        if process.cov_type == "bootstrap" or case.counts:
            process = process.with_inference("bootstrap", n_boot=4)
        values = {
            "params": process.params,
            "bse": process.bse,
            "predictions": process.predict(new_rows, level=1),
        }
        expected[case.name] = {name: table.to_numpy().tolist() for name, table in values.items()}
        process.save(folder / f"{case.name}.qm")
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
