"""Run the experiments of "Incremental Learning in Mirror Flows", and draw them."""

import argparse
import pathlib
import sys
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

from convexflow.errors import ConvexflowError
from convexflow.experiments import figures, setups
from convexflow.flows.display import events_text

__all__: list[str] = []


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    arguments : sequence of str, optional
        The flags. By default, those of the process.

    Returns
    -------
    int
        The exit status.
    """
    parser = _parser()
    options = parser.parse_args(arguments)
    try:
        options.out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=options.out).close()
    except OSError as error:
        cause = "it is not a directory" if isinstance(error, FileExistsError) else error.strerror
        parser.error(f"argument --out: cannot write to {options.out}: {cause}")
    try:
        for name, figure in _run(options.seed, options.all):
            file = options.out / f"{name}.png"
            figure.savefig(file, dpi=120)
            print(f"Wrote {file}", flush=True)
    except (ConvexflowError, OSError) as error:
        print(f"{parser.prog}: error: {error}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m convexflow",
        description="Compute the limiting flows on the orthant, the PSD cone and the simplex, and "
        "an l1 recovery. Print their events, and draw each with its smooth flows. The default "
        "draw of the data was chosen for its many events: a typical one has fewer.",
    )
    parser.add_argument(
        "--out",
        type=pathlib.Path,
        default=pathlib.Path("figures"),
        metavar="DIR",
        help="where to write the PNG files (default: ./figures)",
    )
    parser.add_argument(
        "--seed",
        type=_seed,
        default=0,
        metavar="N",
        help="the seed of the data (default: 0, the chosen draw; any other was not chosen)",
    )
    parser.add_argument(
        "--all",
        action="store_true",
        help="also draw every figure of the paper, the comparison with matrix factorisation too",
    )
    return parser


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, 0 or more, not {text!r}")
    return int(text)


def _run(seed: int, everything: bool) -> Iterator[tuple[str, Any]]:
    """Print the events of each experiment, and yield its figures with their names."""
    for number, setup in enumerate((*setups.PAPER, setups.l1_recovery)):
        experiment = setup(seed)
        if number:
            print()
        print(
            experiment.title, repr(experiment.limit), events_text(experiment.limit.events), sep="\n"
        )
        flows = figures.smooth_flows(experiment)
        yield experiment.name, figures.overview(experiment, flows)
        if everything and setup in setups.PAPER:
            yield from figures.paper_figures(experiment, flows)
    if everything:
        print("\nMirror flow against matrix factorisation, on four seeds", flush=True)
        yield "factorization", figures.comparison(seed)


if __name__ == "__main__":
    sys.exit(main())
