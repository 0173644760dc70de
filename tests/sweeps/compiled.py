"""Compare the exact flow with and without its compiled loop, on awkward data.

python -m tests.sweeps.compiled [--count 2000] [--seed 0] [--tall]
"""

import argparse
import contextlib
import sys
import warnings
from collections import Counter
from unittest import mock

import numpy as np
from scipy import sparse

import convexflow as cf
from convexflow.numerics.separable import walk

DATA = (
    "gaussian",
    "noiseless",
    "integers",
    "low rank",
    "scaled",
    "correlated",
    "centred",
    "sparse",
)
GEOMETRIES = ("l1", "intercept", "lopsided", "orthant", "boundary", "box", "tied box", "half free")


def data(kind, rng, n, d):
    A, x = rng.standard_normal((n, d)), rng.standard_normal(d) * (np.arange(d) <= min(n, d) // 4)
    if kind == "integers":
        A, x = np.round(A)[:, rng.integers(d, size=d)], np.round(2 * x)
    elif kind == "low rank":
        A = A[:, : d // 3 + 1] @ rng.standard_normal((d // 3 + 1, d))
    elif kind == "correlated":
        A = A * 10 ** rng.uniform(-3, 0) + rng.standard_normal((n, 1))
    elif kind == "sparse":
        A *= rng.random((n, d)) < 0.3
    noise = rng.standard_normal(n) * (kind != "noiseless")
    b = A @ x + (np.round(noise) if kind == "integers" else noise)
    if kind == "scaled":
        A *= 10.0 ** rng.integers(-3, 4, d)
    elif kind == "centred":
        A, b = A - A.mean(axis=0), b - b.mean()
        A[:, 0] = 1.0
    return sparse.csr_array(A) if kind == "sparse" else A, b


def geometry(kind, rng, d):
    """Return a potential and a start."""
    first, box = np.arange(d) < 2, cf.Box(-rng.random(d), rng.random(d))
    if kind == "l1":
        return cf.norms.l1(d), np.zeros(d)
    if kind == "intercept":
        return cf.norms.l1(d, np.where(first, 0, 1 + rng.random(d))), np.zeros(d)
    if kind == "lopsided":
        K = cf.Box(np.where(rng.random(d) < 0.3, -np.inf, box.lower), box.upper)
        return cf.Support(K), K.project(0.05 * rng.standard_normal(d))
    if kind in ("orthant", "boundary"):
        return cf.Indicator(cf.Orthant(d)), -rng.random(d) * (~first | (kind == "orthant"))
    if kind == "half free":
        return cf.Indicator(cf.Box(np.where(first, -np.inf, 0), np.full(d, np.inf))), first - 1.0
    if kind == "tied box":
        box = cf.Box(box.lower, np.where(rng.random(d) < 0.1, box.lower, box.upper))
    return cf.Indicator(box), rng.standard_normal(d) * (~first | (kind == "box"))


def problem(n, d, kind="gaussian", name="l1"):
    rng = np.random.default_rng(0)
    (A, b), (h, w0) = data(kind, rng, n, d), geometry(name, rng, d)
    return h, A, b, w0


@contextlib.contextmanager
def few_at_hand():
    """Make a small problem take the way of a large one: a part of its columns, in short batches."""
    with (
        mock.patch.multiple(walk, _WHOLE=0, _WORKSPACE=1000, _COLUMNS_EACH=2),
        mock.patch.multiple("convexflow.numerics.separable.check", _SMALL=0, _SPACING=5),
    ):
        yield


@contextlib.contextmanager
def through_gram():
    """Make a small tall problem start on AᵀA, in short batches and narrow strips."""
    with (
        mock.patch.multiple(walk, _GRAM_COLUMNS=0, _LONGEST_BATCH=6),
        mock.patch("convexflow.losses.datafit._FEW_ROWS", 0),
        mock.patch("convexflow.gram.STRIP", 4),
        mock.patch("convexflow.numerics.separable.gram_walk.STRIP", 4),
    ):
        yield


def outcome(flow):
    """Return a flow's path and warnings, and how far the compiled loop went."""
    reached, run = ["careful"], walk.CompiledWalk.run

    def watched(self, *arguments):
        for batch in run(self, *arguments):
            reached.append("compiled" if self._columns.size else "gram")
            yield batch
        # The driver has asked for more than the compiled loop could give.
        reached.append("both" if self.batches else "careful")

    with (
        mock.patch.object(walk.CompiledWalk, "run", watched),
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        return flow(), [warning.category for warning in caught], reached[-1]


def compare(h, A, b, w0, *, is_unique=True, **options):
    """Raise AssertionError on a mismatch. Return the loops that ran."""

    def flow():
        return cf.mirror_flow(h, cf.LeastSquares(A, b), w0, **options)

    path, warned, loops = outcome(flow)
    with mock.patch.object(walk, "IS_BUILT", False):
        true, truly_warned, _ = outcome(flow)
    assert warned == truly_warned and path.at_rest == true.at_rest
    tol = 1e-3 if warned else 1e-7
    np.testing.assert_allclose([*path.times, path.horizon], [*true.times, true.horizon], rtol=tol)
    s = (true.times + np.append(true.times[1:], true.times[-1] * (1 + true.at_rest))) / 2
    s = s if true.at_rest else s[:-1]
    lengths = cf.LeastSquares(A, b).M.diagonal() ** 0.5
    reads = [lambda p: p.dual(s), lambda p: A @ p.primal(s).T]
    reads += [lambda p: np.array([event.loss for event in p.events]) ** 0.5]
    reads += [lambda p: p.primal(s) * lengths] * is_unique
    for read in reads:
        expected = read(true)
        np.testing.assert_allclose(read(path), expected, atol=tol * np.abs(expected).max(initial=1))
    if is_unique:
        changes = [[(event.entered, event.left) for event in p.events] for p in (path, true)]
        assert changes[0] == changes[1]
    assert true.error_bound / 30 <= path.error_bound <= 30 * true.error_bound
    return loops


def compare_drawn(seed, index, is_tall=False):
    rng = np.random.default_rng([seed, index])
    kind, name = DATA[index % 8], GEOMETRIES[index // 8 % 8]
    n, d = rng.integers(2, 25), rng.integers(3, rng.choice([12, 90]))
    n += 4 * d * is_tall
    (A, b), (h, w0) = data(kind, rng, n, d), geometry(name, rng, d)
    options = [{}, {}, {"max_events": int(rng.integers(20))}, {"horizon": rng.random()}]
    way = few_at_hand if rng.integers(2) else contextlib.nullcontext
    with through_gram() if is_tall else way():
        return compare(h, A, b, w0, is_unique=kind != "integers", **options[rng.integers(4)])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--tall", action="store_true", help="draw data for the loop on AᵀA")
    options, counts = parser.parse_args(arguments), Counter()
    for index in range(options.count):
        try:
            counts[compare_drawn(options.seed, index, options.tall)] += 1
        except Exception as error:
            counts["mismatches"] += 1
            print(f"{index}: {type(error).__name__}: {str(error)[:400]}", flush=True)
    print(f"By the loops that ran: {dict(counts)}")
    return int(counts["mismatches"] > 0)


if __name__ == "__main__":
    sys.exit(main())
