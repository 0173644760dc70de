"""The events of a path as a table, in plain text and in HTML."""

import html
from collections.abc import Hashable, Sequence

from convexflow.flows.events import Event

# A longer table loses its middle, and a longer cell its end, so that it fits on a screen.
_MAX_ROWS = 20
_MAX_NAMES = 6
_MAX_CHARACTERS = 32


def short_name(name: Hashable) -> str:
    """Show a user's label, an index or a vertex on one short line."""
    if isinstance(name, tuple):
        text = f"({', '.join(map(short_name, name))})"
    else:
        text = f"{name:.4g}" if isinstance(name, float) else str(name)
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= _MAX_CHARACTERS else text[: _MAX_CHARACTERS - 1] + "…"


def _cell(names: Sequence[Hashable]) -> str:
    shown = ", ".join(map(short_name, names[:_MAX_NAMES]))
    return shown if len(names) <= _MAX_NAMES else f"{shown} and {len(names) - _MAX_NAMES} more"


def _table(all_events: Sequence[Event]) -> list[list[str]]:
    """Return the heading and then the rows, without the columns that say nothing."""
    count, half = len(all_events), _MAX_ROWS // 2
    shown = [*range(half), *range(count - half, count)] if count > _MAX_ROWS else range(count)
    events = [all_events[index] for index in shown]
    columns = {
        "event": [str(index) for index in shown],
        "time": [f"{event.time:.6g}" for event in events],
        "entered": [_cell(event.entered) for event in events],
        "left": [_cell(event.left) for event in events],
        "rank": ["" if event.rank is None else str(event.rank) for event in events],
        "loss": [f"{event.loss:.6g}" for event in events],
    }
    filled = [[heading, *cells] for heading, cells in columns.items() if any(cells)]
    rows = [list(row) for row in zip(*filled, strict=True)]
    if count > _MAX_ROWS:
        rows.insert(1 + half, ["..."] * len(filled))
    return rows


def events_text(events: Sequence[Event]) -> str:
    """Return the events as a table in aligned columns."""
    rows = _table(events)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)


def events_html(summary: str, events: Sequence[Event]) -> str:
    """Return a summary and the table of events, for Jupyter."""

    def line(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{_plain(cell)}</{tag}>' for cell in cells)}</tr>"

    heading, *rows = _table(events)
    # The two classes keep MathJax 2 and 3 from reading dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{_plain(summary)}</p><table>'
        f"<thead>{line(heading, 'th')}</thead>"
        f"<tbody>{''.join(line(row, 'td') for row in rows)}</tbody></table></div>"
    )


def _plain(text: str) -> str:
    escaped = html.escape(text)
    # JupyterLab pairs the dollar signs within one element, whatever its class.
    return escaped.replace("$", "<span>$</span>") if text.count("$") > 1 else escaped
