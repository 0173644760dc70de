"""A page for each public name, and the tables that lead to them, in reStructuredText."""

import inspect
import re
from collections.abc import Iterator, Mapping
from typing import Any

from docs.site.names import is_result, own_members, public_bases, public_names

# The package's own names are grouped by the folder or file that defines them. These come first.
_FIRST = ("Flows", "Losses", "Sets", "Potentials", "Errors")
# Code between backquotes, or else a character that reStructuredText would take for markup.
_MARKUP = re.compile(r"(``.+?``|`.+?`)|([|*]|(?<=\w)_(?!\w))", re.S)
# The line that opens an entry of a NumPy section, such as "*args, **options" or "coef_ : ndarray".
_ENTRY = re.compile(r"^(\*{0,2}\w+(?:, \*{0,2}\w+)*(?: : .*)?)$", re.M)


def escaped(text: str) -> str:
    """Return prose in which |x|, h* and a final underscore stand for themselves."""
    return _MARKUP.sub(lambda match: match[1] or "\\" + match[2], text)


def escaped_docstring(docstring: str) -> str:
    """Escape the prose of a docstring, and leave its examples and the names of its entries."""
    paragraphs = docstring.split("\n\n")
    opens_code = False
    for number, paragraph in enumerate(paragraphs):
        is_code = opens_code and paragraph.startswith(" ")
        opens_code = is_code or paragraph.endswith("::")
        if not is_code:
            prose, *example = re.split(r"(?m)^(?= *>>>)", paragraph, maxsplit=1)
            pieces = _ENTRY.split(prose)
            pieces[::2] = map(escaped, pieces[::2])
            paragraphs[number] = "".join(pieces + example)
    return "\n\n".join(paragraphs)


def api_pages() -> Iterator[tuple[str, str]]:
    """Yield the file name and the text of each page."""
    groups: dict[str, dict[str, Any]] = {title: {} for title in _FIRST}
    for name, value in public_names().items():
        groups.setdefault(_group(name, value), {})[name] = value
        yield f"{name}.rst", _name_page(name, value)
    files = {title: title.removeprefix("cf.").lower() for title in groups}
    for title, names in groups.items():
        yield f"{files[title]}.rst", _heading(title) + _table(names) + _toctree(list(names))
    index = _heading("Classes and functions") + "Each has a page, with its parameters.\n\n"
    for title, names in groups.items():
        links = ", ".join(_link(name) for name in names)
        index += f":doc:`{title} <{files[title]}>`\n   {links}\n\n"
    yield "index.rst", index + _toctree(list(files.values()))


def _group(name: str, value: Any) -> str:
    module = name.rpartition(".")[0]
    if module != "convexflow":
        return module.replace("convexflow", "cf", 1)
    return str(value.__module__).split(".")[1].capitalize()


def _heading(title: str, rule: str = "=") -> str:
    return f"{title}\n{rule * len(title)}\n\n"


def _link(name: str) -> str:
    return f":py:obj:`~{name}`"


def _toctree(entries: list[str]) -> str:
    return ".. toctree::\n   :hidden:\n\n" + "".join(f"   {entry}\n" for entry in entries)


def _table(names: Mapping[str, Any]) -> str:
    rows = "".join(f"   * - {_link(name)}\n     - {_summary(names[name])}\n" for name in names)
    return f".. list-table::\n   :class: summary\n\n{rows}\n"


def _summary(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"A mapping of {len(value)} names."
    return escaped(" ".join(inspect.cleandoc(value.__doc__ or "").split("\n\n")[0].split()))


def _name_page(name: str, value: Any) -> str:
    module, _, short = name.rpartition(".")
    page = _heading(short) + f".. currentmodule:: {module}\n\n"
    if inspect.isclass(value):
        return page + _class_body(value)
    if callable(value):
        return page + f".. autofunction:: {short}\n"
    page += f".. py:data:: {short}\n\n   {_summary(value)}\n\n"
    if isinstance(value, Mapping):
        page += "".join(f"``{key}``\n   {escaped(str(text))}\n\n" for key, text in value.items())
    return page


def _class_body(cls: type) -> str:
    kind = "autoexception" if issubclass(cls, BaseException) else "autoclass"
    body = f".. {kind}:: {cls.__name__}{'()' if is_result(cls) else ''}\n\n"
    members = own_members(cls)
    shown = set(members)
    for base_name, base in public_bases(cls).items():
        inherited = [key for key in own_members(base) if key not in shown]
        shown.update(inherited)
        links = ", ".join(_link(f"{base_name}.{key}") for key in inherited)
        body += f"A subclass of {_link(base_name)}{links and ', from which it has '}{links}.\n\n"
    methods = [key for key, member in members.items() if inspect.isfunction(member)]
    properties = [key for key in members if key not in methods]
    for title, directive, keys in (
        ("Methods", "automethod", methods),
        ("Properties", "autoproperty", properties),
    ):
        if keys:
            body += _heading(title, "-")
            body += "".join(f".. {directive}:: {cls.__name__}.{key}\n\n" for key in keys)
    return body
