"""The notebooks as Markdown pages, from their stored outputs, and the gallery of them."""

import base64
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from docs.site.navigation import SiteError

_PICTURES = {"image/gif": "gif", "image/png": "png", "image/jpeg": "jpg"}


@dataclass(frozen=True)
class Notebook:
    """A notebook's page, and the pictures that it shows, by file name."""

    name: str
    title: str
    text: str
    pictures: dict[str, bytes]


def fenced(text: str, language: str) -> str:
    """Return a Markdown block that no backquotes in `text` can close."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"


def read_notebook(file: Path) -> Notebook:
    """Convert a notebook. Nothing in it is run."""
    blocks: list[str] = []
    pictures: dict[str, bytes] = {}
    for cell in json.loads(file.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(source)
        elif cell["cell_type"] == "code":
            blocks.append(fenced(source, "python"))
            blocks.extend(_output(output, file, pictures) for output in cell["outputs"])
    if not (blocks and blocks[0].startswith("# ")):
        raise SiteError(f'{file.name} has no title. Begin it with a Markdown cell "# Title".')
    if not pictures:
        raise SiteError(f"{file.name} stores no picture for the gallery. Run it, and save it.")
    blocks.append(f"{{download}}`Download this notebook <{file.name}>`\n")
    return Notebook(file.stem, blocks[0].splitlines()[0][2:], "\n\n".join(blocks), pictures)


def _output(output: dict[str, Any], file: Path, pictures: dict[str, bytes]) -> str:
    """Return the richest form of an output. A picture is added to `pictures`."""
    if output["output_type"] == "error":
        raise SiteError(f"{file.name} stores a {output['ename']}. Mend it, run it and save it.")
    data = output.get("data") or {"text/plain": output["text"]}
    for kind, suffix in _PICTURES.items():
        if kind in data:
            name = f"{file.stem}-{len(pictures) + 1}.{suffix}"
            pictures[name] = base64.b64decode("".join(data[kind]))
            return f"![Figure {len(pictures)}]({name})"
    if "text/latex" in data:
        return fenced("".join(data["text/latex"]).strip().strip("$"), "{math}")
    if "text/html" in data:
        return fenced(f'<div class="output">{"".join(data["text/html"])}</div>', "{raw} html")
    return fenced(f":class: output\n\n{''.join(data['text/plain'])}", "{code-block} text")


def gallery(notebooks: list[Notebook]) -> str:
    """Return the page that shows each notebook by its first picture."""
    cards = "\n".join(
        f"- [![]({next(iter(each.pictures))}) {each.title}]({each.name}.md)" for each in notebooks
    )
    names = "\n".join(each.name for each in notebooks)
    return "\n\n".join(
        [
            "# Gallery",
            "Worked examples. Each is a Jupyter notebook in `notebooks/`.",
            fenced(cards, "{container} gallery"),
            fenced(f":hidden:\n\n{names}", "{toctree}"),
        ]
    )
