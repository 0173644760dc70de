"""The order of the manual."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]

# Two entries are generated: the gallery of the notebooks, and the pages of the public names.
GALLERY = "/notebooks/index"
API = "/api/index"

# Every other entry is a page of docs/, without its suffix.
NAVIGATION = {
    "Tutorial": ["getting-started", "define-a-set", GALLERY],
    "How-to": [
        "sets",
        "test-your-set",
        "norms",
        "signals",
        "composing",
        "losses",
        "estimators",
        "smooth-flows",
        "networks",
        "symbolic",
        "plots",
        "saving",
        "parallel",
    ],
    "Explanation": ["mathematics", "methods", "accuracy"],
    "Reference": ["reference", API, "limits", "performance"],
    "Developers": [
        "architecture",
        "internals/error-bound",
        "internals/file-format",
        "internals/sweeps",
    ],
}


class SiteError(Exception):
    """The site cannot be built from the files as they are."""


def manual_pages(root: Path) -> list[Path]:
    """Return the pages of docs/, which must be those of the navigation."""
    docs = root / "docs"
    found = {page.relative_to(docs).with_suffix("").as_posix() for page in docs.rglob("*.md")}
    listed = {entry for part in NAVIGATION.values() for entry in part} - {GALLERY, API}
    faults = [f'docs/{name}.md is not in the navigation: add "{name}"' for name in found - listed]
    faults += [f'docs/{name}.md does not exist: remove "{name}"' for name in listed - found]
    if faults:
        raise SiteError(f"{'; '.join(sorted(faults))} (NAVIGATION in docs/site/navigation.py).")
    return [docs / f"{name}.md" for name in sorted(found)]


def toctrees() -> str:
    """Return the navigation as MyST directives, for the end of the front page."""
    trees = []
    for caption, entries in NAVIGATION.items():
        names = "\n".join(
            entry if entry in (GALLERY, API) else f"docs/{entry}" for entry in entries
        )
        trees.append(f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{names}\n```\n")
    return "".join(trees)
