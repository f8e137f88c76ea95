"""For the site: a page for each source file that the manual links to."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

LINK = re.compile(r"\]\(\.\./(torchbayes/[\w/]+)\.py\)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    root = Path(config.docs_dir).parent
    pages = files.documentation_pages()
    for name in sorted({name for page in pages for name in LINK.findall(page.content_string)}):
        source = (root / f"{name}.py").read_text("utf-8")
        content = f"# `{name}.py`\n\n````python\n{source}````\n"
        files.append(File.generated(config, f"source/{name}.md", content=content))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return LINK.sub(r"](source/\1.md)", markdown)
