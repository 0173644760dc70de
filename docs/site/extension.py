"""The site's Sphinx extension, for text that is written to be read without Sphinx too.

A docstring's bars and stars are no markup, σ_C gets its subscript, and a public name is a link.
"""

import re
from collections import defaultdict
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.nodes import make_refnode

from docs.site.api import escaped_docstring

# A name, perhaps with its module, perhaps called: Ball, cf.norms.l1 or limiting_flow(C, loss, w0).
_MENTION = re.compile(r"(?P<package>cf\.|convexflow\.)?(?P<name>[\w.]+)(?P<call>\(.*\))?", re.S)
# An underscore before one letter, as in N_C, or after a Greek letter, as in λ_max.
_SUBSCRIPT = re.compile(r"(?:(?<=[\w‖])_(?=[A-Za-z]\b)|(?<=[α-ω])_)([A-Za-z]+)")
_PROSE = (nodes.paragraph, nodes.emphasis, nodes.strong)
# Napoleon reads a docstring at Sphinx's default priority of 500.
_BEFORE_NAPOLEON = 400


def _escape(app: Sphinx, what: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    lines[:] = escaped_docstring("\n".join(lines)).split("\n")


def _lower_subscripts(app: Sphinx, tree: nodes.document, page: str) -> None:
    for text in list(tree.findall(nodes.Text)):
        # Not isinstance: Sphinx's nodes for the name and the type of a parameter are subclasses.
        if type(text.parent) in _PROSE and len(pieces := _SUBSCRIPT.split(text.astext())) > 1:
            parts = [
                nodes.subscript(text=piece) if number % 2 else nodes.Text(piece)
                for number, piece in enumerate(pieces)
            ]
            text.parent.replace(text, parts)


def _link_mentions(app: Sphinx, tree: nodes.document, page: str) -> None:
    objects = {
        name: entry
        for name, entry in app.env.domains.python_domain.objects.items()
        if not entry.aliased
    }
    by_last_word = defaultdict(list)
    for name, entry in objects.items():
        if entry.objtype not in ("method", "property"):
            by_last_word[name.rpartition(".")[2]].append(name)
    # Napoleon sets the type of a result in italics.
    for code in list(tree.findall(lambda node: type(node) in (nodes.literal, nodes.emphasis))):
        mention = _MENTION.fullmatch(code.astext())
        if not mention or _is_in_link_or_title(code):
            continue
        word = mention["name"]
        # A bare lower-case word, such as `points` or `group`, is more often an argument.
        if word.isalnum() and word.islower() and not (mention["package"] or mention["call"]):
            continue
        full = f"convexflow.{word}"
        found = [full] if full in objects else by_last_word[word]
        if len(found) == 1 and (entry := objects[found[0]]).docname != page:
            # The top of its page for a class or a function, and its own place for a member.
            anchor = None if entry.docname == f"api/{found[0]}" else entry.node_id
            link = make_refnode(app.builder, page, entry.docname, anchor, code.deepcopy())
            code.parent.replace(code, link)


def _is_in_link_or_title(node: nodes.Node) -> bool:
    parent = node.parent
    return parent is not None and (
        isinstance(parent, nodes.reference | nodes.title) or _is_in_link_or_title(parent)
    )


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _escape, priority=_BEFORE_NAPOLEON)
    app.connect("doctree-resolved", _lower_subscripts)
    app.connect("doctree-resolved", _link_mentions)
