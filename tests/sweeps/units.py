"""Geometries and losses on data in raw units: is any flow wrong without a warning?

python -m tests.sweeps.units [FIRST_SEED COUNT [SECONDS]]

The judge shares no code with the package. It has closed forms for each geometry, its own
quadrature in extended precision, and its own search for a lower loss.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.special import expit

import convexflow as cf

D, N = 6, 40
PAIRS = np.arange(D) // 2
SLOPE = np.linspace(2, 1, D)


def _pairs(x):
    return np.linalg.norm(x.reshape(-1, 2), axis=1)


def _sorted(x):
    return np.sort(abs(x))[::-1]


def _singular(x):
    return np.linalg.svd(x.reshape(2, 3), compute_uv=False)


def _total_variation_dual(w):
    return max(abs(np.cumsum(w)[:-1]).max(), 1 + abs(w.sum()) if abs(w.sum()) > 1e-4 else 0)


# Each norm, its value, and a function that is at most 1 just on its dual ball.
NORMS = {
    "l1": (lambda: cf.norms.l1(D), lambda x: abs(x).sum(), lambda w: abs(w).max()),
    "intercept": (
        lambda: cf.norms.l1(D, np.arange(D) > 0),
        lambda x: abs(x[1:]).sum(),
        lambda w: max(abs(w).max(), 1 + abs(w[0])),
    ),
    "max": (lambda: cf.L1Ball(D), lambda x: abs(x).max(), lambda w: abs(w).sum()),
    "group": (
        lambda: cf.norms.group(PAIRS, np.ones(D // 2)),
        lambda x: _pairs(x).sum(),
        lambda w: _pairs(w).max(),
    ),
    "sorted": (
        lambda: cf.norms.sorted_l1(SLOPE),
        lambda x: SLOPE @ _sorted(x),
        lambda w: (np.cumsum(_sorted(w)) / np.cumsum(SLOPE)).max(),
    ),
    "variation": (
        lambda: cf.norms.total_variation(D),
        lambda x: abs(np.diff(x)).sum(),
        _total_variation_dual,
    ),
    "sparse group": (
        lambda: cf.norms.group(PAIRS, np.ones(D // 2)).K + cf.norms.l1(D).K,
        lambda x: _pairs(x).sum() + abs(x).sum(),
        lambda w: _pairs(np.maximum(abs(w) - 1, 0)).max(),
    ),
    "nuclear": (
        lambda: cf.norms.nuclear((2, 3)),
        lambda x: _singular(x).sum(),
        lambda w: _singular(w).max(),
    ),
}
# Each set or potential, the bounds of its domain, and the radius of a ball that it is.
OTHERS = {
    "orthant": (lambda: cf.Indicator(cf.Orthant(D)), 0, np.inf, None),
    "box": (lambda: cf.Indicator(cf.Box(-np.ones(D), 3)), -1, 3, None),
    "ball": (lambda: cf.Indicator(cf.Ball(D)), -np.inf, np.inf, 1),
    "entropy": (lambda: cf.Entropy(D) / 10, 0, np.inf, None),
    "euclidean": (lambda: cf.Euclidean(cf.Box(np.full(D, -np.inf), np.inf)), -np.inf, np.inf, None),
}
# Each loss, with f(u) less a constant, −f′(u) and f″(u) for the target y.
LOSSES = {
    "squares": (cf.LeastSquares, lambda u, y: ((u - y) ** 2 / 2, y - u, 1 + 0 * u)),
    "logistic": (
        cf.Logistic,
        lambda u, y: (np.logaddexp(0, u) - y * u, y - expit(u), expit(u) * expit(-u)),
    ),
    "poisson": (cf.Poisson, lambda u, y: (np.exp(u) - y * u, y - np.exp(u), np.exp(u))),
    "huber": (
        lambda A, y: cf.Huber(A, y, 0.3),
        lambda u, y: (
            np.clip(u - y, -0.3, 0.3) * (u - y - np.clip(u - y, -0.3, 0.3) / 2),
            np.clip(y - u, -0.3, 0.3),
            1.0 * (abs(u - y) < 0.3),
        ),
    ),
}
AILMENTS = ("long columns", "timestamps", "offset", "near copies", "dominant effect")


@dataclass
class Case:
    geometry: str
    loss: str
    ailment: str
    A: np.ndarray
    y: np.ndarray

    def __str__(self):
        return f"{self.geometry}, {self.loss}, {self.ailment}"

    def terms(self, x):
        return LOSSES[self.loss][1](self.A.astype(np.longdouble) @ x, self.y)

    def flow(self, **options):
        loss = LOSSES[self.loss][0](self.A, self.y)
        if self.geometry in NORMS:
            return cf.inverse_scale_space(NORMS[self.geometry][0](), loss, **options)
        # No x of the first face overflows a loss.
        w0 = -np.linspace(1, 2, D) * (self.geometry != "euclidean")
        w0 = w0 * 3 if self.geometry == "entropy" else w0
        return cf.mirror_flow(OTHERS[self.geometry][0](), loss, w0, **options)


def draw(seed):
    """Return a case. Any run of 260 seeds has each combination once."""
    rng, geometries = np.random.default_rng(seed), [*NORMS, *OTHERS]
    geometry, ailment = geometries[seed % 13], AILMENTS[seed % 5]
    loss = list(LOSSES)[seed % 4]
    is_real = loss in ("squares", "huber")
    A, x = rng.standard_normal((N, D)), rng.standard_normal(D) * (rng.random(D) < 0.7) / 2
    A[:, 0] = 1
    if ailment == "near copies":
        A[:, -2:] = A[:, 1:3] + 10 ** rng.uniform(-9, -3) * rng.standard_normal((N, 2))
    if ailment == "dominant effect":
        x[rng.integers(D)] = 10 ** rng.uniform(2, 7) if is_real else rng.uniform(1.5, 3)
    u = A @ x
    if ailment == "offset":
        u += 10 ** rng.uniform(2, 9.3) if is_real else 1.5 if loss == "logistic" else 9
    y = u + 0.1 * rng.standard_normal(N)
    if not is_real:
        y = rng.poisson(np.exp(u)) if loss == "poisson" else rng.random(N) < expit(u)
    if ailment == "long columns":
        A *= 10 ** (rng.uniform(1, 6) * rng.permutation(np.linspace(-0.3, 0.7, D)))
    if ailment == "timestamps":
        A[:, -1] = 1.7e9 + np.round(10 ** rng.uniform(4, 8) * rng.random(N))
    if loss == "poisson" and geometry in ("box", "ball"):
        A /= max(1.0, abs(A).sum(axis=1).max() / 5)
    return Case(geometry, loss, ailment, A, y.astype(float))


def lower_loss(case, x):
    """Return how far damped Newton steps from x lower ℓ and move r, relative to what is left."""
    low, high, radius = OTHERS.get(case.geometry, (0, -np.inf, np.inf, None))[1:]
    units, (start, first, _) = np.linalg.norm(case.A, axis=0), case.terms(x)
    for _ in range(30):
        values, r, curvature = (np.asarray(each, float) for each in case.terms(x))
        root = np.sqrt(np.maximum(curvature, 1e-3 * abs(r)) + 1e-300)
        B, b = root[:, None] * case.A / units, r / root
        if radius is None:
            bounds = np.minimum((low - x) * units, 0), np.maximum((high - x) * units, 1e-300)
            step = optimize.lsq_linear(B, b, bounds, method="bvls", tol=1e-14).x / units
        else:
            step = _in_ball(B * units, b + B @ (units * x), radius) - x
        with np.errstate(all="ignore"):
            trials = [(case.terms(x + t * step)[0].sum(), t) for t in 0.25 ** np.arange(20)]
        value, t = min(trial for trial in trials if np.isfinite(trial[0]))
        if not value < case.terms(x)[0].sum():
            break
        x = x + t * step
    values, r, curvature = case.terms(x)
    noise = 1e-13 * (abs(r) + 1e-10 * abs(case.y)) @ (abs(case.A) @ abs(x) + abs(case.y))
    fall, length = float(start.sum() - values.sum() - noise), float(np.sqrt(r @ r)) + 1e-300
    move = float(np.sqrt((r - first) @ (r - first))) * (fall > 0)
    return fall * max(float(curvature.mean()), 0.1) / length**2, move / length


def _in_ball(B, b, radius):
    U, values, Vt = np.linalg.svd(B, full_matrices=False)

    def point(log_ridge):
        return (b @ U * values / (values**2 + np.exp(log_ridge))) @ Vt

    if np.linalg.norm(point(-200)) <= radius:
        return point(-200)
    return point(optimize.brentq(lambda t: np.linalg.norm(point(t)) - radius, -200, 200))


def face_error(case, w, x, size):
    """Return how far w is from exposing a face that holds x. An x that fits nothing is noise."""
    if case.geometry in NORMS:
        value, dual = NORMS[case.geometry][1:]
        is_noise = abs(case.A @ x).max() <= 1e-9 * abs(case.y).max()
        return max(dual(w) - 1, 0 if is_noise else (value(x) - w @ x) / abs(x).sum())
    if case.geometry in ("entropy", "euclidean"):
        true = np.exp(10 * w) if case.geometry == "entropy" else w
        return abs(x - true).max() / (abs(true).max() or 1)
    if case.geometry == "ball":
        return max(np.linalg.norm(x) - 1, (np.linalg.norm(w) - w @ x) / size)
    low, high = OTHERS[case.geometry][1:3]
    wrong = np.where(w > 0, x < high - 1e-9, x > low + 1e-9 * abs(low))
    return max(abs(w * wrong).max() / size, (low - x).max(), (x - high).max())


def integral_errors(case, path, s):
    """Return how far the move of w between each two times is from the integral of −∇ℓ(x)."""
    t, weights = np.polynomial.legendre.leggauss(3)
    inner = (s[:-1, None] + np.diff(s)[:, None] * (t + 1) / 2).ravel()
    r = np.array([case.terms(each)[1] for each in path.primal(inner).reshape(-1, D)], float)
    r = r.reshape(-1, 3, N)
    # The spread of r within an interval bounds the error of the quadrature.
    moves, spread = weights / 2 @ r @ case.A, np.ptp(r @ case.A, axis=1)
    terms = 1e-4 * np.outer(np.linalg.norm(r, axis=2).max(axis=1), np.linalg.norm(case.A, axis=0))
    terms += 1e-6 * np.linalg.norm(case.y) * np.linalg.norm(case.A, axis=0)
    excess = abs(np.diff(path.dual(s).reshape(-1, D), axis=0) - np.diff(s)[:, None] * moves)
    return (excess - np.diff(s)[:, None] * (spread + terms)).max(axis=1)


def refined_error(case, path, start, stop, small, depth=5):
    """Three points may miss a kink or a spike, so an interval that fails is cut into a hundred."""
    cuts = np.linspace(start, stop, 101) if start else np.r_[0, stop * np.geomspace(1e-9, 1, 100)]
    errors = integral_errors(case, path, cuts).clip(0)
    if depth and errors[k := errors.argmax()] > small:
        errors[k] = refined_error(case, path, *cuts[k : k + 2], small, depth - 1)
    return errors.sum()


def faults(case, path):
    """Return what is wrong with a path at the default tol, in words."""
    end = path.horizon
    s = np.unique(np.r_[path.times, end * np.geomspace(1e-16, 1, 300), end * np.linspace(0, 1, 9)])
    w, x = (read(s).reshape(len(s), D) for read in (path.dual, path.primal))
    sizes, found = np.maximum.accumulate(abs(w).max(axis=1)), []
    if (error := max(map(face_error, [case] * len(s), w, x, sizes))) > 1e-3:
        found.append(f"off its face by {error:.1e}")
    errors = integral_errors(case, path, s) / np.maximum(sizes[1:], 1e-300)
    for k in np.flatnonzero(errors > 1e-3):
        size = max(sizes[k + 1], 1e-300)
        errors[k] = refined_error(case, path, *s[k : k + 2], 1e-4 * size) / size
    if (error := errors.max(initial=0)) > 1e-3:
        found.append(f"off its integral by {error:.1e}")
    fall, move = lower_loss(case, x[-1])
    if not path.at_rest or fall > 1e-4 or move > 2e-3:
        found.append(f"short of the minimum, by {fall:.1e} in the loss and {move:.1e} in r")
    return found


def verdict(seed, seconds=20):
    """Return "right", "warned", "refused" or "wrong", and why."""
    case = draw(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            path = case.flow(time_limit=seconds)
        except (cf.ConvergenceError, cf.AssumptionError) as error:
            return "refused", str(error)
    if caught:
        return "warned", str(caught[0].message)
    with np.errstate(all="ignore"):
        found = faults(case, path)
    return ("wrong", f"{path.method}: {', '.join(found)}") if found else ("right", "")


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3] or (0, 260))
    totals = {ailment: Counter() for ailment in AILMENTS}
    for seed in range(first, first + count):
        kind, why = verdict(seed, *map(float, sys.argv[3:]))
        totals[draw(seed).ailment][kind] += 1
        if why:
            print(f"{seed} ({draw(seed)}) {kind}: {why}", flush=True)
    for ailment, counts in totals.items():
        print(f"{ailment}: {dict(counts)}")
