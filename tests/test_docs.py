"""The examples of the README, the manual and the notebook run, and print the numbers that they show."""

import re
import sys
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if BLOCK.search(page.read_text())
]
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")
# What describes the path of a search and not its result, and the rules between tables.
INCIDENTAL = re.compile(r"after \d+ iterations?|^Iterations.*|^Integration error.*|[=-]{3,}", re.MULTILINE)


def tokens(text):
    return NUMBER.sub(r" \1 ", INCIDENTAL.sub(" ", text)).split()


def agrees(shown, printed, share):
    """Words must be the same. A decimal may differ by one in its last digit or by a `share` of itself."""
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed) and "." in shown):
        return shown == printed
    last_digit = 10.0 ** Decimal(shown).as_tuple().exponent
    return float(printed) == pytest.approx(float(shown), rel=share, abs=1.5 * last_digit)


def first_missing(shown, printed):
    """Return the first token of a page's output that was not printed in its turn; "..." leaves some out."""
    # Another processor can move a search within its tolerance, and sends a Markov chain down another path.
    share = 0.05 if "stochastic EM" in shown else 0.001
    remaining = iter(tokens(printed))
    wanted = (token for token in tokens(shown) if token != "...")
    return next(
        (token for token in wanted if not any(agrees(token, found, share) for found in remaining)), None
    )


def test_an_outdated_number_is_noticed():
    assert first_missing("age 0.6603\n...\nAIC 447.0", "age 0.6604 Sex 2.3 AIC 447.0") is None
    assert first_missing("age 0.6603", "age 0.6630") == "0.6603"
    assert first_missing("Groups: 27", "Groups: 28") == "27"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        if "print(" in code:
            assert first_missing(shown, printed) is None, f"The page should show:\n{printed}"
    plt.close("all")


def test_the_notebook_runs(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs" / "orthodont.ipynb", 4)
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute()
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output for output in outputs) >= 3
    assert any("Fixed effects" in output.get("text/html", "") for output in outputs)
