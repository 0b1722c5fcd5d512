"""The examples of the README, the manual and the notebook run."""

import re
import sys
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


def words(text):
    """The text without its numbers, whose last digits can differ between processors."""
    return re.sub(r"[-+<]?\d[\d.,]*(e[-+]?\d+)?|[=-]{3,}", " ", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.filterwarnings("ignore::qmixed.QMixedWarning")
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text()):
        exec(compile(code, page.name, "exec"), namespace)
        printed = iter(words(capsys.readouterr().out))
        if "print(" in code:
            assert all(word in printed for word in words(shown) if word != "..."), (
                f"Outdated output:\n{shown}"
            )
    plt.close("all")


def test_the_notebook_runs(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(ROOT / "docs" / "orthodont.ipynb", 4)
    NotebookClient(notebook, timeout=600, kernel_name="python3").execute()
    outputs = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output for output in outputs) >= 3
    assert any("Fixed effects" in output.get("text/html", "") for output in outputs)
