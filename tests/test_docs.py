"""The manual runs: each page's Python blocks in order, in one namespace."""

import re
import sys
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from docs.site.navigation import API, GALLERY, NAVIGATION

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # A real module, so that the classes that a page defines can be pickled.
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    try:
        for number, block in enumerate(blocks(page), 1):
            exec(compile(block, f"{page.name}, block {number}", "exec"), vars(module))
    finally:
        plt.close("all")


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "", prose(page))
    for name, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page_as_the_site_does():
    listed = re.findall(r"^\| (?:([\w-]+) \| \||\[.*?\]\(docs/(.*?)\.md\))", prose(PAGES[0]), re.M)
    names = [part or name for part, name in listed]
    expected = [each for part, pages in NAVIGATION.items() for each in (part, *pages)]
    assert names == [each for each in expected if each not in (API, GALLERY)]
    assert {page.stem for page in PAGES[1:]} <= {Path(name).name for name in names}
