"""Random flows on matrix sets, with ties, boundary starts and rank-deficient losses on purpose."""

import numpy as np

import convexflow as cf

GEOMETRIES = ("psd", "spectraplex", "nuclear norm", "nuclear ball")
DESIGNS = ("sensing", "skew", "completion", "integer", "diagonal", "rank one")


def random_flow(seed, geometry=None, design=None, largest_side=8):
    """Return a flow function, and the set, loss and start to call it with."""
    generator = np.random.default_rng(seed)
    geometry = geometry or GEOMETRIES[generator.integers(len(GEOMETRIES))]
    design = design or DESIGNS[generator.integers(len(DESIGNS))]
    is_square = geometry in ("psd", "spectraplex")
    m, n = (int(side) for side in generator.integers(2, largest_side + 1, 2))
    shape = (m, m) if is_square else (m, n)
    A = _design(generator, design, shape)
    whole = design in ("integer", "diagonal")
    draw = (lambda *s: generator.integers(-2, 3, s) * 1.0) if whole else _gaussian(generator)
    rank = int(generator.integers(1, 4))
    left = draw(shape[0], rank)
    target = left @ (left if is_square else draw(shape[1], rank)).T
    b = np.tensordot(A, target)
    b = [b, b + 0.1 * draw(len(b)), draw(len(b))][generator.integers(3)]
    radius = float(generator.choice([0.5, 1, 3, 20]))
    C = {
        "psd": cf.PSDCone(m),
        "spectraplex": cf.Spectraplex(m, radius),
        "nuclear norm": cf.SpectralBall(shape, radius),
        "nuclear ball": cf.NuclearBall(shape, radius),
    }[geometry]
    w0, start = draw(*shape), generator.integers(3)
    if geometry == "psd":
        w0 = [-np.eye(m), w0 - w0.T - w0 @ w0.T - np.eye(m), C.project_dual(w0)][start]
    elif geometry == "nuclear norm":
        w0 = [0 * w0, C.project(w0) / 2, C.project(w0)][start]
    flow = cf.inverse_scale_space if geometry == "nuclear norm" else cf.limiting_flow
    return flow, C, cf.LeastSquares(A, b), w0


def _gaussian(generator):
    return lambda *shape: generator.standard_normal(shape)


def _design(generator, design, shape):
    size = shape[0] * shape[1]
    count = int(generator.integers(1, size + 3))
    if design == "completion":
        return np.eye(size)[generator.permutation(size)[:count]].reshape(-1, *shape)
    if design == "integer":
        return generator.integers(-1, 2, (count, *shape)) * 1.0
    if design == "diagonal":
        return generator.integers(-1, 3, (count, shape[0], 1)) * np.eye(*shape)
    if design == "rank one":
        left, right = (generator.standard_normal((count, side)) for side in shape)
        return left[:, :, None] * (left if shape[0] == shape[1] else right)[:, None, :] / count**0.5
    A = generator.standard_normal((count, *shape)) / count**0.5
    return (A + A.swapaxes(1, 2)) / 2 if design == "sensing" and shape[0] == shape[1] else A
