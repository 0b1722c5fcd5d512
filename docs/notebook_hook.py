"""MkDocs hook: shows the notebook, with its stored output, as a page of the manual."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter


def on_files(files: Any, config: Any) -> Any:
    text, resources = MarkdownExporter().from_filename(str(Path(config.docs_dir, "orthodont.ipynb")))
    # Without its class and border, pandas' table takes the theme's style.
    text = text.replace('<table border="1" class="dataframe">', "<table>")
    for name, content in {"orthodont.md": text, **resources["outputs"]}.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **context: Any) -> str:
    return markdown.replace("](orthodont.ipynb)", "](orthodont.md)")
