"""MkDocs hooks: the README and the changelog become pages, and formulas become MathML."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
#: The pages that lie outside docs/, and their names in the site.
OUTSIDE = {"README.md": "index.md", "CHANGELOG.md": "changelog.md"}


def on_config(config: MkDocsConfig) -> None:
    """Browsers draw MathML themselves, so a fenced `math` block needs no script."""
    fence = {"name": "math", "class": "formula", "format": _formula}
    config.mdx_configs["pymdownx.superfences"] = {"custom_fences": [fence]}


def on_files(files: Files, config: MkDocsConfig) -> None:
    for source, name in OUTSIDE.items():
        text = (ROOT / source).read_text("utf-8")
        text = re.sub(r"\[([^\]]*)\]\((?!https?:|#)([^)]*)\)", _link_from_the_root, text)
        files.append(File.generated(config, name, content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    for source, name in OUTSIDE.items():
        markdown = markdown.replace(f"](../{source}", f"]({name}")
    # Python-Markdown finds a table only after a blank line, and the benchmarks' markers have none.
    return re.sub(r"^<!-- /?\w+ -->$", "", markdown, flags=re.M)


def _link_from_the_root(link: re.Match[str]) -> str:
    """A link to a file that is not in the site, such as the licence, keeps only its text."""
    text, target = link.groups()
    if target.startswith("docs/"):
        return f"[{text}]({target.removeprefix('docs/')})"
    return f"[{text}](../{target})" if target.partition("#")[0] in OUTSIDE else text


def _formula(source: str, language: str, css_class: str, *_: Any, **__: Any) -> str:
    return f'<div class="{css_class}">{convert(source, display="block")}</div>'
