"""Sphinx's sources, written from the repository's files.

They are laid out as the repository is, so most relative links hold as they stand. The README is the
front page, a notebook is a page, and any other file or folder that is linked to gets a page too.
"""

import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

from docs.site.api import api_pages
from docs.site.navigation import SiteError, manual_pages, toctrees
from docs.site.notebooks import fenced, gallery, read_notebook

# Code and formulas, which stay as they are, or else the path of a relative link.
_LINK = re.compile(
    r"(?P<ticks>`+).+?(?P=ticks)|\$\$.+?\$\$|\$[^$\n]+\$|(?<=\]\()(?P<path>[^)#:\s]+)(?=[)#\s])",
    re.S,
)
# What a browser fetches unasked from another host. It does not follow a plain link.
_REMOTE = re.compile(
    r"""<(?:\w+\s[^>]*?\bsrc|link\s[^>]*?\bhref)=["']((?:https?:)?//[^"']+)""", re.I
)
_PICTURES = (".png", ".gif", ".jpg", ".jpeg", ".svg")
_LANGUAGES = {".py": "python", ".c": "c", ".toml": "toml", ".cff": "yaml"}


def _number(notebook: Path) -> tuple[int, str]:
    return len(notebook.name.partition("-")[0]), notebook.name


def write_sources(root: Path, sources: Path) -> None:
    """Write every page of the repository at `root` into the folder `sources`."""
    for page in [root / "README.md", *manual_pages(root)]:
        text = relinked(page.read_text(encoding="utf-8"), page, root, sources)
        _write(sources / _place(page, root), text + toctrees() * (page.parent == root))
    notebooks = []
    for file in sorted((root / "notebooks").glob("*.ipynb"), key=_number):
        notebooks.append(notebook := read_notebook(file))
        _write(sources / _place(file, root), relinked(notebook.text, file, root, sources))
        shutil.copy(file, sources / "notebooks")
        for name, picture in notebook.pictures.items():
            (sources / "notebooks" / name).write_bytes(picture)
    _write(sources / "notebooks" / "index.md", gallery(notebooks))
    for name, text in api_pages():
        _write(sources / "api" / name, text)


def relinked(text: str, page: Path, root: Path, sources: Path) -> str:
    """Point each relative link of a page at the site's page for it, and write what that needs."""

    def relink(match: re.Match[str]) -> str:
        if not match["path"]:
            return match[0]
        target = (page.parent / unquote(match["path"])).resolve()
        if page.suffix == ".ipynb" and target.suffix in _PICTURES and not target.exists():
            # A stored output. Sphinx reports any other picture that is missing.
            return match[0]
        if not (target.exists() and target.is_relative_to(root)):
            raise SiteError(
                f"{page.relative_to(root)} links to {match['path']}, which is not in the "
                "repository. Correct the link."
            )
        place = _place(target, root)
        if target.suffix in _PICTURES:
            (sources / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(target, sources / place)
        elif place.parts[0] == "files":
            _write(sources / place, _listing(target, root))
        return Path(os.path.relpath(place, _place(page, root).parent)).as_posix()

    return _LINK.sub(relink, text)


def require_offline(site: Path) -> None:
    """Refuse a built site with a page that would fetch something."""
    for page in sorted(site.rglob("*.html")):
        if found := _REMOTE.search(page.read_text(encoding="utf-8")):
            raise SiteError(
                f"{page.relative_to(site)} loads {found[1]}, but the site must work with no "
                "network. Use a file of the repository."
            )


def _place(target: Path, root: Path) -> Path:
    """Return the source that stands for a file or folder of the repository."""
    path = target.relative_to(root)
    if path.as_posix() in ("README.md", "docs", "."):
        return Path("index.md")
    if path == Path("notebooks"):
        return path / "index.md"
    if path.parts[0] == "notebooks" and path.suffix == ".ipynb":
        return path.with_suffix(".md")
    if path.suffix in _PICTURES or (path.parts[0] == "docs" and path.suffix == ".md"):
        return path
    return Path("files", f"{path}.md")


def _listing(target: Path, root: Path) -> str:
    """Return the page that shows a file's text, or the names in a folder."""
    name = target.relative_to(root).as_posix()
    if target.is_dir():
        text = "\n".join(sorted(entry.name for entry in target.iterdir() if _is_shown(entry)))
    else:
        try:
            text = target.read_text(encoding="utf-8")
        except UnicodeDecodeError:
            raise SiteError(f"{name} is neither text nor a picture. Remove the link.") from None
    block = fenced(text, _LANGUAGES.get(target.suffix, "text"))
    return f"---\norphan: true\nnosearch: true\n---\n\n# `{name}`\n\n{block}\n"


def _is_shown(entry: Path) -> bool:
    return entry.name != "__pycache__" and not entry.name.startswith(".")


def _write(file: Path, text: str) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text, encoding="utf-8")
