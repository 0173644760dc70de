"""Run the benchmarks and print their table: python -m tests.benchmarks [NAME ...]"""

import argparse
import importlib
import os
import platform
from importlib.metadata import version
from pathlib import Path

from threadpoolctl import threadpool_limits

from convexflow.flows.methods.pivots.lifted.compiled import is_built

HEADER = ("Name", "Work", "Time", "Peer", "Peer's time", "Ratio", "Error", "Peak memory")


def collect():
    files = sorted(Path(__file__).parent.glob("bench_*.py"))
    modules = [importlib.import_module(f"tests.benchmarks.{file.stem}") for file in files]
    return {name: run for module in modules for name, run in module.BENCHMARKS.items()}


def duration(seconds):
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:,.{int(seconds < 100)}f} s"


def cells(name, row):
    against = ("",) * 3
    if row.peer_seconds is not None:
        ratio = row.peer_seconds / row.seconds
        shown = f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×"
        against = (row.peer, duration(row.peer_seconds), shown)
    memory = f"{row.peak_bytes / 1e6:,.{int(row.peak_bytes < 1e7)}f} MB"
    return (name, row.work, duration(row.seconds), *against, f"{row.error:.0e}", memory)


def main():
    benchmarks = collect()
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks")
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join(benchmarks)}")
    parser.add_argument("--threads", type=int, default=1, help="BLAS threads, for us and the peers")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in benchmarks]:
        parser.error(f"no such benchmark: {', '.join(unknown)}")

    packages = ", ".join(f"{p} {version(p)}" for p in ("numpy", "scipy", "scikit-learn", "cvxpy"))
    print(f"{platform.machine()}, {os.cpu_count()} cores, BLAS threads: {args.threads}")
    print(f"Python {platform.python_version()}, {packages}")
    print(f"The compiled loop is {'built' if is_built() else 'NOT built'}.\n")
    print(f"| {' | '.join(HEADER)} |\n|{'---|' * len(HEADER)}")
    notes = []
    with threadpool_limits(args.threads):
        for name in args.names or benchmarks:
            row = benchmarks[name]()
            print(f"| {' | '.join(cells(name, row))} |", flush=True)
            notes += [f"- {name}: {row.note}"] * bool(row.note)
            if row.target is not None and row.peer_seconds < row.target * row.seconds:
                notes.append(f"- {name} is below its target of {row.target:g}×.")
    print("", *notes, sep="\n")


if __name__ == "__main__":
    main()
