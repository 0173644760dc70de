"""The progress bar of a flow, and whether anyone is there to see it."""

import importlib.util
import multiprocessing
import sys
import threading


def has_viewer() -> bool:
    """Return whether this is no worker, and writes to a terminal or a notebook."""
    if threading.current_thread() is not threading.main_thread():
        return False
    if multiprocessing.parent_process() is not None:
        return False
    try:
        return _is_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is no stderr, or it is closed.
        return False


def _is_notebook() -> bool:
    module = sys.modules.get("ipykernel.zmqshell")
    return module is not None and bool(module.ZMQInteractiveShell.initialized())


class Bar:
    """The time s that a route has reached, in a call that began `seconds` ago."""

    def __init__(self, method: str, horizon: float | None, seconds: float, *, stays: bool) -> None:
        # With no widgets tqdm.auto would warn before it falls back on text.
        if _is_notebook() and importlib.util.find_spec("ipywidgets") is not None:
            from tqdm.auto import tqdm
        else:
            from tqdm import tqdm

        layout = _layout(horizon)
        self._bar = tqdm(total=horizon or None, desc=method, bar_format=layout, leave=stays)
        self._bar.miniters, self._bar.dynamic_miniters = 0, False
        if not self._bar.disable:
            self._bar.start_t -= seconds
            self._bar.last_print_t -= seconds

    def show(self, s: float, horizon: float | None) -> None:
        bar = self._bar
        bar.n, bar.total, bar.bar_format = min(s, horizon or s), horizon or None, _layout(horizon)
        # A finer pass starts again at 0, and tqdm draws only what has moved forward.
        bar.last_print_n = 0
        bar.update(0)

    def close(self) -> None:
        self._bar.close()


def _layout(horizon: float | None) -> str:
    if horizon:
        return "{l_bar}{bar}| s = {n:.4g} of {total:.4g} [{elapsed}]"
    return "{desc}: s = {n:.4g} [{elapsed}]"
