import importlib
import re
import tomllib
from pathlib import Path

import pytest

import torch_tln

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page: re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.S) for page in PAGES
}
GUIDES = ["restoring", "classifier", "models", "faiss", "hopfield-layers", "dynamics"]
PACKAGES = ["", ".nn", ".control", ".distributed", ".plot", ".data", ".lightning"]
#: An object whose docstring the site shows at this place.
GENERATED = re.compile(r"^::: (\S+)", re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLES[page]], ids=lambda page: page.name
)
def test_the_examples_run_and_their_assertions_hold(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLES[page])
    assert "assert " in code
    exec(compile(code, str(page), "exec"), {})


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            assert target.is_file(), f"{page.name}: {path}"
            if anchor:
                text = target.read_text("utf-8")
                headings = re.findall(r"^#+ (.*)", text, re.M)
                slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
                assert anchor in slugs + GENERATED.findall(text), f"{page.name}: {path}#{anchor}"


@pytest.mark.parametrize("guide", GUIDES)
def test_a_guide_opens_with_a_program(guide):
    """It is the page's first block, so the test above runs it with nothing defined."""
    opening = (ROOT / "docs" / f"{guide}.md").read_text("utf-8").partition("\n## ")[0]
    assert re.search(r"```python\n(import|from) [^`]*\nassert ", opening)


@pytest.mark.parametrize("package", PACKAGES)
def test_every_export_is_listed_as_supported_and_is_in_the_reference(package):
    listed = (ROOT / "docs" / "api.md").read_text("utf-8")
    shown = [name for page in PAGES for name in GENERATED.findall(page.read_text("utf-8"))]
    for name in importlib.import_module(f"torch_tln{package}").__all__:
        paths = [path for path in shown if path.endswith(f".{name}")]
        assert any(f"#{path})" in listed for path in paths), name


def test_the_package_and_the_changelog_have_the_projects_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert torch_tln.__version__ == version
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
