"""The sources of the manual's site. Building it needs Sphinx, and is a step of `.ci/run`."""

import base64
import json
import re
import sys
import types

import pytest

import convexflow as cf
from docs.site import names
from docs.site.api import api_pages, escaped_docstring
from docs.site.navigation import NAVIGATION, ROOT, SiteError, manual_pages
from docs.site.notebooks import read_notebook
from docs.site.pages import relinked, require_offline, write_sources


def test_each_page_notebook_and_name_has_a_source(tmp_path):
    write_sources(ROOT, tmp_path)
    assert list(NAVIGATION) == ["Tutorial", "How-to", "Explanation", "Reference", "Developers"]
    front = (tmp_path / "index.md").read_text(encoding="utf-8")
    for page in (ROOT / "docs").glob("*.md"):
        assert f"\ndocs/{page.stem}\n" in front and (tmp_path / "docs" / page.name).exists()
    gallery = (tmp_path / "notebooks" / "index.md").read_text(encoding="utf-8")
    cards = re.findall(r"!\[\]\((.+?)\).*\]\((.+)\.md\)", gallery)
    notebooks = [file.stem for file in (ROOT / "notebooks").glob("*.ipynb")]
    notebooks.sort(key=lambda name: int(name.partition("-")[0]))
    assert [name for _, name in cards] == notebooks
    assert all((tmp_path / "notebooks" / picture).stat().st_size for picture, _ in cards)
    for module in (cf, cf.networks, cf.norms, cf.plotting, cf.symbolic, cf.testing):
        for name in module.__all__:
            if not isinstance(getattr(module, name), types.ModuleType):
                assert (tmp_path / "api" / f"{module.__name__}.{name}.rst").exists()
    assert not list((tmp_path / "api").glob("convexflow.sets.*"))


def test_a_new_module_gets_its_pages(tmp_path, monkeypatch):
    (tmp_path / "novel.py").write_text('__all__ = ["f"]\ndef f():\n    """Is new."""\n')
    monkeypatch.setattr(cf, "__path__", [*cf.__path__, str(tmp_path)])
    names.public_names.cache_clear()
    try:
        pages = dict(api_pages())
    finally:
        names.public_names.cache_clear()
        del sys.modules["convexflow.novel"], cf.novel
    assert "autofunction:: f" in pages["convexflow.novel.f.rst"]
    assert "Is new." in pages["novel.rst"]


def test_the_navigation_must_have_every_page_and_no_other(tmp_path):
    (tmp_path / "docs" / "internals").mkdir(parents=True)
    for page in manual_pages(ROOT):
        (tmp_path / str(page.relative_to(ROOT)).replace("norms", "novel")).touch()
    with pytest.raises(SiteError, match=r"norms\.md does not exist.*novel\.md is not in the nav"):
        manual_pages(tmp_path)


@pytest.mark.parametrize(
    ("link", "expected"),
    [
        ("sets.md#the-catalogue", "sets.md#the-catalogue"),
        ("../README.md#limits", "../index.md#limits"),
        ("../notebooks", "../notebooks/index.md"),
        ("../notebooks/2-define-a-set.ipynb", "../notebooks/2-define-a-set.md"),
        ("#here", "#here"),
        ("https://example.org/a.md", "https://example.org/a.md"),
    ],
)
def test_links_to_pages(link, expected, tmp_path):
    assert relinked(f"[`a`]({link})", ROOT / "docs/x.md", ROOT, tmp_path) == f"[`a`]({expected})"


@pytest.mark.parametrize(
    ("link", "content"),
    [
        ("../convexflow/errors.py", b"class InputError("),
        ("../convexflow/sets/", b"\nbase.py\n"),
        ("images/flow.png", b"PNG"),
    ],
)
def test_a_linked_file_joins_the_site(link, content, tmp_path):
    (tmp_path / "docs").mkdir()
    target = relinked(f"[a]({link})", ROOT / "docs/x.md", ROOT, tmp_path)[4:-1]
    assert content in (tmp_path / "docs" / target).read_bytes()


def test_a_broken_link_is_refused_but_code_is_no_link(tmp_path):
    code = "`f[0](x)`, $[a](b)$\n\n```python\nf[0](x)\n```\n"
    assert relinked(code, ROOT / "docs/x.md", ROOT, tmp_path) == code
    with pytest.raises(SiteError, match=r"x\.md links to nowhere\.md"):
        relinked(code + "[a](nowhere.md)", ROOT / "docs/x.md", ROOT, tmp_path)


def notebook(folder, *outputs):
    cells = [
        {"cell_type": "markdown", "source": ["# A title\n", "Text"]},
        {"cell_type": "code", "source": ["raise SystemExit"], "outputs": outputs},
    ]
    (folder / "a.ipynb").write_text(json.dumps({"cells": cells}))
    return read_notebook(folder / "a.ipynb")


def test_a_notebook_shows_its_stored_outputs(tmp_path):
    picture = {"image/png": base64.b64encode(b"pixels").decode(), "text/plain": "<Figure>"}
    page = notebook(
        tmp_path,
        {"output_type": "stream", "text": ["printed ```\n"]},
        {"output_type": "display_data", "data": picture},
        {"output_type": "execute_result", "data": {"text/html": ["<b>1</b>"], "text/plain": "1"}},
    )
    assert (page.title, page.pictures) == ("A title", {"a-1.png": b"pixels"})
    assert re.search(r"(?s)SystemExit.*printed ```\n````.*\(a-1\.png\).*<b>1</b>", page.text)
    assert "<Figure>" not in page.text


def test_a_notebook_that_failed_or_never_ran_is_refused(tmp_path):
    with pytest.raises(SiteError, match="stores a KeyError"):
        notebook(tmp_path, {"output_type": "error", "ename": "KeyError"})
    with pytest.raises(SiteError, match="no picture"):
        notebook(tmp_path)


def test_a_page_that_needs_the_network_is_refused(tmp_path):
    page = tmp_path / "a.html"
    page.write_text('<a href="https://example.org">a</a><script src="local.js"></script>')
    require_offline(tmp_path)
    for tag in ('<script src="https://example.org/a.js">', '<link\nhref="//example.org/a.css">'):
        page.write_text(tag)
        with pytest.raises(SiteError, match=r"a\.html loads .*example\.org"):
            require_offline(tmp_path)


def test_only_the_prose_of_a_docstring_is_escaped():
    kept = "\n\n*args, **options\ncoef_ : ndarray\n\nSo::\n\n    a * b\n\n>>> a | b * c_\n|"
    assert escaped_docstring("|x|, h* and w_ of ``a * b``." + kept) == (
        r"\|x\|, h\* and w\_ of ``a * b``." + kept
    )
