"""MkDocs hook: in tables, GitHub needs the bars of a formula escaped, and MkDocs would show the escape."""

import re

_ROW, _CODE = re.compile(r"^\|.*", re.MULTILINE), re.compile(r"(`+).+?\1")


def on_page_markdown(markdown: str, **_: object) -> str:
    return _ROW.sub(lambda row: _CODE.sub(lambda code: code[0].replace(r"\|", "|"), row[0]), markdown)
