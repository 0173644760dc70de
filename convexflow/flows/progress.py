"""The progress bar of a flow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from convexflow.flows.problem import Problem


@contextmanager
def progress_bar(problem: Problem, method: str) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the time that the flow has reached."""
    if not problem.progress:
        yield lambda s: None
        return
    from tqdm.auto import tqdm

    if problem.horizon:
        layout = "{l_bar}{bar}| s = {n:.4g} of {total:.4g} [{elapsed}]"
    else:
        layout = "{desc}: s = {n:.4g} [{elapsed}]"
    with tqdm(total=problem.horizon or None, desc=method, bar_format=layout) as bar:

        def advance(s: float) -> None:
            bar.n = min(s, problem.horizon or s)
            bar.update(0)

        bar.miniters = 0
        yield advance
