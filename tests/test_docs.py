"""The code of the README, the docs and the demos runs, and prints what the docs say."""

import ast
import re
import runpy
import sys

import pytest

import onlinekf as okf

from .pages import run_page
from .support import HERE, shared

ROOT = HERE.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
compiled = pytest.mark.compiled


@compiled
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```" in page.read_text() and page.stem not in ("spark", "index", "serve")],
    ids=lambda page: page.stem,
)
def test_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_page(page) > 0


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [heading.lower().replace(" ", "-") for heading in headings], (page, anchor)


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES if page.stem != "api")
    assert set(okf.__all__) <= set(re.findall(r"::: onlinekf\.(\w+)", (ROOT / "docs/api.md").read_text()))
    assert [name for name in okf.__all__ if not re.search(rf"[`.]{name}\b", text)] == []


def test_the_functions_that_the_sources_page_names_exist():
    found = re.findall(r"`([\w/]+\.py)`: ((?:`\w+`(?:, )?)+)", (ROOT / "docs/sources.md").read_text())
    assert len(found) > 8
    for path, names in found:
        tree = ast.parse((ROOT / "onlinekf" / path).read_text())
        assert set(re.findall(r"\w+", names)) <= {getattr(node, "name", None) for node in ast.walk(tree)}, path


@compiled
@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("*.py")), ids=lambda demo: demo.stem)
def test_a_demo_runs(demo, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(demo), *([str(shared("macro/frbny"))] if demo.stem == "gdp" else [])])
    try:
        runpy.run_path(str(demo), run_name="__main__")
    except SystemExit as end:
        assert end.code == 0
    drawn = [file.name for file in tmp_path.iterdir()]
    assert drawn == re.findall(r"Writes (\w+\.png)", demo.read_text())
    assert drawn or capfd.readouterr().out
