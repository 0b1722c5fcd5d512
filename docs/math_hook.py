"""MkDocs hook: typesets formulas as MathML, which browsers show without a script or a network."""

import html
import re

from latex2mathml.converter import convert

# What pymdownx.arithmatex makes of $...$ and $$...$$.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def typeset(found: re.Match[str]) -> str:
    tag, latex = found.groups()
    mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'


def on_page_content(content: str, **context: object) -> str:
    return FORMULA.sub(typeset, content)
