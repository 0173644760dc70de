"""Photographs to their noise level, against a plain loop of ADMM with the DCT at equal error in x.

Both are held against our flow at a quarter of the tol. The error of x is its median over twenty
times in the last two decades, relative to the contrast. The loop's steps and iterations are raised
together until it is as accurate, and only that last run counts.
"""

import numpy as np
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator
from sklearn.datasets import load_sample_image

import convexflow as cf
from tests.benchmarks.harness import Row, peak_memory, timed


def plain_loop(descent, start, end, effort):
    """Return the middles and x of implicit Euler steps, for a loss whose Hessian is at most I."""
    waves = [4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in start.shape]
    laplacian, rho, count = np.add.outer(*waves), 6.0, round(30 * effort * np.log10(end / 3e-3))
    times, x, w, points = np.geomspace(3e-3, end, count), start, 0 * start, []
    multiplier, split = np.zeros((2, 2, *start.shape))
    for step in np.diff(times, prepend=0):
        for _ in range(round(12 * effort)):
            down, across = rho * split - multiplier
            divergence = np.diff(down, axis=0, prepend=0) + np.diff(across, axis=1, prepend=0)
            right = w + step * (x + descent(x)) - divergence
            x = fft.idctn(fft.dctn(right) / (step + rho * laplacian))
            slopes = np.array([np.diff(x, 1, 0, append=x[-1:]), np.diff(x, 1, 1, append=x[:, -1:])])
            total = multiplier + rho * (1.8 * slopes - 0.8 * split)
            multiplier = total / np.maximum(np.sqrt(total[0] ** 2 + total[1] ** 2), 1)
            split = (total - multiplier) / rho
        w = w + step * descent(x)
        points.append(x)
    return times - np.diff(times, prepend=0) / 2, points


def _problem(m, width, noise):
    whole = load_sample_image("china.jpg").mean(axis=2) / 255
    picture = whole[213 - m // 2 : 213 + m // 2, 320 - m // 2 : 320 + m // 2]

    def blur(x):
        return ndimage.gaussian_filter(x.reshape(m, m), width) if width else x.reshape(m, m)

    b = blur(picture) + noise * np.random.default_rng(0).standard_normal((m, m))
    A = LinearOperator((m * m, m * m), blur, blur, dtype=float)
    loss = cf.LeastSquares(A, b.ravel()) if width else cf.SquaredDistance(b)

    def flow(tol=1e-2):
        norm = cf.norms.total_variation((m, m))
        return cf.inverse_scale_space(norm, loss, target_loss=loss(picture), tol=tol)

    return flow, lambda x: blur(b - blur(x)), np.full((m, m), b.mean())


def restore(work, width, noise, m=256):
    flow, descent, start = _problem(m, width, noise)
    (path, seconds), true = timed(flow), flow(2.5e-3)
    end = min(path.horizon, true.horizon)
    s, size = end * np.geomspace(1e-2, 1, 20), np.linalg.norm(true.primal(end) - start)

    def error(times, points):
        return (
            np.median(
                [np.linalg.norm(x - true.primal(t)) for t, x in zip(times, points, strict=True)]
            )
            / size
        )

    ours = error(s, path.primal(s))
    for effort in 0.7, 1, 1.4, 2:
        (times, points), peer_seconds = timed(lambda e=effort: plain_loop(descent, start, end, e))
        chosen = times.searchsorted(s).clip(max=times.searchsorted(end) - 1)
        if (peers := error(times[chosen], [points[k] for k in chosen])) <= ours:
            break
    quarter = timed(_problem(m // 2, width, noise)[0], 2)[1]
    note = (
        f"the loop's error is {peers:.3f} and ours {ours:.3f}; four times the pixels take "
        f"{seconds / quarter:.1f} times as long"
    )
    work, memory = f"{work} a photograph, {m}×{m}", peak_memory(flow)
    return Row(work, seconds, ours, memory, "plain ADMM loop", peer_seconds, 0.5, note)


def change_points(d=10**5):
    generator = np.random.default_rng(0)
    b = generator.standard_normal(10).repeat(d // 10) + generator.standard_normal(d)

    def flow():
        return cf.inverse_scale_space(cf.norms.total_variation(d), cf.SquaredDistance(b))

    path, seconds = timed(flow, 2)
    error = abs(path.average(1) - (b - path.dual(1))).max()
    assert path.at_rest and error < 1e-9, error
    return Row(f"all change points of {d} samples", seconds, error, peak_memory(flow))


BENCHMARKS = {
    "denoise": lambda: restore("denoising", 0, 0.1),
    "deblur": lambda: restore("deblurring", 1.5, 0.02),
    "change-points": change_points,
}
