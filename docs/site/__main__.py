"""Build the manual as a web site that needs no network. Every warning is an error."""

import argparse
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from docs.site.navigation import ROOT, SiteError
from docs.site.pages import require_offline, write_sources

# The modules of the extra `docs`.
_NEEDED = ("sphinx", "myst_parser", "furo", "sphinx-mathjax-offline", "hypothesis", "sklearn")


def build(out: Path) -> None:
    """Write the site into the folder `out`."""
    if missing := [name for name in _NEEDED if find_spec(name) is None]:
        raise SiteError(f'The site needs {", ".join(missing)}. Run: pip install -e ".[docs]"')
    from sphinx.cmd.build import build_main

    with tempfile.TemporaryDirectory() as work:
        sources = Path(work, "sources")
        write_sources(ROOT, sources)
        options = ["--quiet", "--fail-on-warning", "--doctree-dir", str(Path(work, "doctrees"))]
        if build_main([*options, "--conf-dir", str(Path(__file__).parent), str(sources), str(out)]):
            raise SiteError("Sphinx warned, as printed above. Mend that page or docstring.")
    require_offline(out)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m docs.site", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=ROOT / "build" / "site", help="the folder (default: build/site)"
    )
    out = parser.parse_args().out
    try:
        build(out)
    except SiteError as error:
        sys.exit(f"error: {error}")
    print(f"The manual is at {(out / 'index.html').resolve().as_uri()}")


if __name__ == "__main__":
    main()
