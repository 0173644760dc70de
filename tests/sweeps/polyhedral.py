"""Compare the floating-point polyhedral flow with exact arithmetic, on problems full of ties.

python -m tests.sweeps.polyhedral [--count 5000] [--seed 0] [--expressions]
"""

import argparse
import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

import convexflow as cf

# The relative error allowed in a breakpoint, in w and in Mx.
ROUNDING = 1e-9
BASIC = ("orthant", "simplex", "box", "l1")


@dataclass(frozen=True)
class Case:
    """A problem with integer data. Its repr can be pasted, and `geometry` is Python source."""

    kind: str
    geometry: str
    A: list
    b: list
    w0: list
    as_gram: bool

    def potential(self):
        return eval(self.geometry, {"cf": cf, "np": np, "inf": np.inf})

    def exact_flow(self):
        """Return the flow in rational arithmetic, or None if the start is not valid."""
        A = np.array(self.A)
        try:
            return cf.symbolic.rational_flow(self.potential(), A.T @ A, A.T @ self.b, self.w0)
        except cf.AssumptionError:
            return None


def integers(rng, *shape, size=2):
    return rng.integers(-size, size + 1, shape).tolist()


def random_data(rng, d):
    """Return A and b, with repeated, opposite and zero columns, and often an exact fit."""
    n, size = rng.integers(1, 8), rng.choice([1, 1, 2, 3])
    A = rng.integers(-size, size + 1, (n, d))
    for _ in range(rng.integers(4)):
        A[:, rng.integers(d)] = rng.choice([1, 1, -1, 2, 0]) * A[:, rng.integers(d)]
    b = A @ rng.integers(-1, 3, d) if rng.random() < 0.4 else rng.integers(-4, 5, n)
    return A.tolist(), b.tolist()


def basic_case(rng):
    kind, d = str(rng.choice(BASIC)), int(rng.integers(1, 13))
    w0 = -rng.integers(rng.integers(2), rng.integers(2, 4), d)
    if kind == "orthant":
        geometry = f"cf.Indicator(cf.Orthant({d}))"
    elif kind == "simplex":
        geometry = f"cf.Indicator(cf.Simplex({d}, radius={rng.integers(1, 4)}))"
    elif kind == "box":
        lower = rng.integers(-2, 1, d)
        upper = lower + rng.choice([0, 1, 1, 2, 3], d)
        geometry = f"cf.Indicator(cf.Box({lower.tolist()}, {upper.tolist()}))"
        w0 = w0 * rng.choice([-1, 1], d)
    else:
        weights = rng.integers(1, rng.integers(2, 4), d)
        geometry = f"cf.Support(cf.Box({(-weights).tolist()}, {weights.tolist()}))"
        w0 = rng.integers(-weights, weights + 1) * rng.integers(2)
    return Case(kind, geometry, *random_data(rng, d), w0.tolist(), bool(rng.integers(2)))


def random_leaf(rng, d):
    count = int(rng.integers(1, 5))
    bounds = rng.integers(0, 3, count + 1).tolist()
    lower = rng.choice([-np.inf, -2, -1, -1, 0], d).tolist()
    upper = rng.choice([np.inf, 2, 1, 1, 0], d).tolist()
    return rng.choice(
        [
            f"cf.Orthant({d})",
            f"cf.Simplex({d})",
            f"cf.L1Ball({d}, radius={count})",
            f"cf.Box({lower}, {upper})",
            f"cf.ConvexHull({integers(rng, count + 1, d)})",
            f"cf.ConvexHull({integers(rng, count, d)}, rays={integers(rng, 2, d, size=1)})",
            f"cf.Polyhedron({integers(rng, count + 1, d)}, {bounds})",
            f"cf.Halfspace({integers(rng, d)}, {rng.integers(3)})",
            f"cf.Affine({integers(rng, 1, d)}, {integers(rng, 1, size=1)})",
        ]
    )


def random_set(rng, d, depth):
    """Return the source of a polyhedral expression in d dimensions."""
    if depth == 0:
        return random_leaf(rng, d)

    def part(size=d):
        return random_set(rng, size, rng.integers(depth))

    other = int(rng.integers(1, 5))
    operations = [
        lambda: f"({part()} + {part()})",
        lambda: f"({part()} & {part()})",
        lambda: f"cf.hull({part()}, {part()})",
        lambda: f"(np.array({integers(rng, d, other)}) @ {part(other)})",
        lambda: f"{part(other)}.preimage(np.array({integers(rng, other, d)}))",
        lambda: f"{part()}.polar()",
        lambda: f"({rng.choice([-2, -1, 2, 3])} * {part()} + np.array({integers(rng, d, size=1)}))",
        lambda: f"({part(1)} * {part(d - 1)})" if d > 1 else part(),
    ]
    return operations[rng.integers(len(operations))]()


def any_expression_case(rng):
    d, is_inverse = int(rng.integers(1, 7)), rng.random() < 0.5
    geometry = f"cf.{'Support' if is_inverse else 'Indicator'}({random_set(rng, d, 2)})"
    w0 = integers(rng, d, size=rng.choice([0, 0, 1] if is_inverse else [0, 1, 1, 2, 2]))
    kind = "inverse scale space" if is_inverse else "limiting"
    return Case(kind, geometry, *random_data(rng, d), w0, bool(rng.integers(2)))


def expression_case(rng):
    """Draw a flow on a random expression. Few are kept that cannot start or never move."""
    while True:
        case = any_expression_case(rng)
        truth = case.exact_flow()
        if rng.random() < 0.1 or (truth is not None and len(truth.times) > 1):
            return case


def compare(case):
    """Raise AssertionError on a mismatch. Return the number of breakpoints, or None if no flow."""
    h, A, b = case.potential(), np.array(case.A), np.array(case.b)
    M, q = A.T @ A, A.T @ b
    loss = cf.Quadratic(M, q) if case.as_gram else cf.LeastSquares(A, b)
    truth = case.exact_flow()
    try:
        path = cf.mirror_flow(h, loss, case.w0)
    except cf.AssumptionError as error:
        assert truth is None, f"a valid start was refused: {error}"
        return None
    assert truth is not None, "a start that is not valid was accepted"
    assert path.exact and path.at_rest, f"{path} is not exact and at rest"
    times = np.array(truth.times, dtype=float)
    assert len(path.times) == len(times), f"times {path.times}, not {truth.times}"
    assert np.allclose(path.times, times, ROUNDING, 0), f"times {path.times}, not {truth.times}"

    def exact(read, s):
        return np.array(read(s), dtype=float).reshape(len(s), -1)

    ends = [*truth.times[1:], 2 * truth.times[-1] + 1]
    middles = [(start + end) / 2 for start, end in zip(truth.times, ends, strict=True)]
    inside, nodes = np.array(middles, dtype=float), [*truth.times, *middles]
    s, dual = np.array(nodes, dtype=float), exact(truth.dual, nodes)
    errors, scale = np.linalg.norm(path.dual(s) - dual, axis=1), max(np.abs(dual).max(), 1)
    assert errors.max() <= ROUNDING * scale, f"w is off by {errors.max():.1e}"
    error = errors[s <= path.horizon].max()
    assert error <= path.error_bound, f"error {error:.1e} is above the bound {path.error_bound:.1e}"
    fitted = exact(truth.primal, middles) @ M
    miss = np.abs(path.primal(inside) @ M - fitted).max() / max(np.abs(fitted).max(), 1)
    assert miss <= ROUNDING, f"Mx is off by {miss:.1e}"
    return len(times) - 1


def draw(seed, index, expressions=False):
    rng = np.random.default_rng([seed, index])
    return expression_case(rng) if expressions else basic_case(rng)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--expressions", action="store_true", help="use random set expressions")
    options = parser.parse_args(arguments)
    flows, breakpoints, refused, failed = Counter(), 0, 0, 0
    for index in range(options.count):
        case = draw(options.seed, index, options.expressions)
        try:
            with warnings.catch_warnings(action="error"):
                found = compare(case)
        except Exception as error:
            failed += 1
            print(f"{index}: {type(error).__name__}: {error}\n    compare({case})", flush=True)
            continue
        refused += found is None
        flows[case.kind] += found is not None
        breakpoints += found or 0
    kinds = ", ".join(f"{count} {kind}" for kind, count in sorted(flows.items()))
    print(f"{flows.total()} flows match in all {breakpoints} breakpoints ({kinds}).")
    print(f"{refused} starts were refused by both. {failed} mismatches.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
