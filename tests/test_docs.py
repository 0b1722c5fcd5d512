"""The examples of the README and the manual run, and print the numbers that they show."""

import re
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs import refresh

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text()) and page not in refresh.PAGES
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
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text()):
        printed, _ = refresh.run(code, namespace)
        assert first_missing(shown, printed) is None, f"The page should show:\n{printed}"
    plt.close("all")


@pytest.mark.parametrize("page", refresh.PAGES, ids=lambda page: page.name)
def test_tutorials_show_all_that_they_print_warn_of_and_draw(page):
    namespace = {}
    for step in refresh.STEP.finditer(page.read_text()):
        printed, figure = refresh.run(step["code"], namespace)
        shown, advice = step["shown"] or "", f"Run python -m docs.refresh. The page should show:\n{printed}"
        assert len(tokens(shown)) == len(tokens(printed)), advice
        assert first_missing(shown, printed) is None, advice
        assert (figure is None) == (step["path"] is None)
        assert figure is None or (page.parent / step["path"]).is_file()
    plt.close("all")


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tutorial-*.md")), ids=lambda page: page.name)
def test_sentences_for_a_paper_quote_the_output(page):
    text = page.read_text()
    output = [abs(float(number)) for _, shown in BLOCK.findall(text) for number in NUMBER.findall(shown)]
    quoted = re.findall(r"\d+\.\d+", " ".join(re.findall("^> .*", text, re.MULTILINE)))
    assert quoted
    for number in quoted:
        half_a_digit = 0.501 * 10.0 ** Decimal(number).as_tuple().exponent
        assert any(abs(float(number) - found) <= half_a_digit for found in output), number
