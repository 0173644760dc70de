"""From a computed path to the record that is saved. Values are read as any caller would."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from convexflow.errors import ConvexflowError, warn_inaccurate
from convexflow.flows.path import Path, solution_of
from convexflow.flows.stored.archive import Arrays, require_room
from convexflow.flows.stored.curve import Curve, joined_pieces
from convexflow.flows.stored.fit import Target, fit
from convexflow.flows.stored.layout import to_arrays
from convexflow.flows.stored.record import Record, Subject
from convexflow.inputs import Array, largest, norm
from convexflow.networks import FactorizationPath, NetworkPath
from convexflow.networks.factorization import has_two_factors
from convexflow.numerics.tolerances import SOLVED
from convexflow.operators import blocks
from convexflow.plotting.subject import subject_of
from convexflow.potentials.description import Rows

# A stored value may differ from the path's by _ERROR_FRACTION·(the path's accuracy).
_ERROR_FRACTION = 0.1
# At the times tested it may differ by _MARGIN·(that much), which leaves room for those in between.
_MARGIN = 0.5
# No error below _FINEST·(the largest value) is asked for: that is the rounding of a long sum.
_FINEST = 1e-11
# The accuracy of a fixed step does not follow from tol, so it is taken to be at least the default.
_FIXED_STEP_TOL = 1e-6
# For a small excess loss, or a w that is far better than tol, the error allowed shrinks by a factor
# of down to _DEPTH.
_DEPTH = 1e-3
# w has corners where x has stairs, so it is followed to _DUAL_LEEWAY·(its move in a fixed step).
_DUAL_LEEWAY = 0.01
# The size of a function is taken from up to _PROBES nodes.
_PROBES = 32
# Up to _SMALL_TABLE entries (8 MiB) a table is stored plainly, however few its degrees of freedom.
_SMALL_TABLE = 2**20
# At the time _FAR·horizon, all that is left of w at rest is its drift.
_FAR = 2.0**200


def arrays_of(path: Path, least_loss: float, excess: Rows) -> Arrays:
    """Return the arrays of a path's file. `excess` gives ℓ − `least_loss`, with its sign."""
    functions: dict[str, Rows] = {"dual": path.dual, "primal": path.primal, "excess": excess}
    if isinstance(path, NetworkPath):
        functions |= {"u": path.u, "v": path.v}
    if isinstance(path, FactorizationPath):
        functions |= {"U": path.U, "V": path.V} if has_two_factors(path) else {"U": path.U}
    readers = {name: _flat(function) for name, function in functions.items()}
    # Reading refuses a matrix that was changed, before anything else is made of it.
    path.dual(0.0)
    subject = _subject(path)
    if path.exact and path.at_rest:
        far = _FAR * (path.horizon or 1.0)
        early, late = readers["dual"](np.array([path.horizon, far]))
        subject = replace(subject, drift=(late - early) / far)
    nodes = np.unique(np.concatenate([subject.nodes, path.times, [0.0, path.horizon]]))
    nodes = nodes[nodes <= path.horizon]
    if path.exact:
        curves, distance = _exact(path, readers, nodes), 0.0
    else:
        curves, distance = _fitted(path, readers, nodes)
    record = Record(
        method=path.method,
        attempts=path.attempts,
        events=path.events,
        horizon=path.horizon,
        exact=path.exact,
        at_rest=path.at_rest,
        tol=solution_of(path).problem.tol,
        mu=path.mu,
        error_bound=_widened(path.error_bound, distance),
        error_estimate=_widened(path.error_estimate, distance),
        least_jump=path.least_jump,
        least_loss=least_loss,
        lambdas=path.lambdas if isinstance(path, NetworkPath) else None,
        subject=subject,
        curves=curves,
        separated=path.separated,
    )
    return to_arrays(record)


def _widened(error: float, distance: float) -> float:
    """Add the distance of the stored w from the path's to an error, unless it is far smaller."""
    return error if distance <= _ERROR_FRACTION * error else error + distance


def _flat(function: Rows) -> Rows:
    return lambda s: function(s).reshape(len(s), -1)


def _subject(path: Path) -> Subject:
    try:
        return subject_of(path, outlined=True)
    except ConvexflowError as error:
        subject = subject_of(path)
        warn_inaccurate(f"The path is saved without the outline of its set, which failed: {error}")
        return subject


def _exact(path: Path, readers: dict[str, Rows], nodes: Array) -> dict[str, Curve]:
    """Return w as a broken line, and all else as steps."""
    # A time that the user typed may fall a rounding error short of the event that it means.
    starts = np.unique(np.append(nodes * (1 - SOLVED), nodes[-1]))
    return {
        name: _broken_line(path, read, nodes) if name == "dual" else _steps(read, starts)
        for name, read in readers.items()
    }


def _table(read: Rows, times: Array, width: int) -> Array:
    require_room(8 * len(times) * width)
    return read(times)


def _broken_line(path: Path, read: Rows, times: Array) -> Curve:
    """Return w at the times; or z and A, for w = w0 + Aᵀz, if that halves a large table."""
    problem, pieces = solution_of(path).problem, joined_pieces(len(times), 1)
    A, plain = problem.loss.A, len(times) * len(problem.w0)
    entries = 2 * A.matrix.nnz if A.is_sparse else A.shape[0] * A.shape[1]
    is_smaller = plain > max(_SMALL_TABLE, entries + len(times) * A.shape[0])
    if is_smaller and (states := solution_of(path).trajectory.z_at(times)) is not None:
        require_room(8 * entries)
        basis = sparse.csr_array(A.matrix) if A.is_sparse else A.rows(slice(0, A.shape[0]))
        return Curve(times, states, pieces, problem.w0, basis)
    return Curve(times, _table(read, times, len(problem.w0)), pieces)


def _steps(read: Rows, times: Array) -> Curve:
    """Return the steps of a function, with only the entries that ever change if those are few."""
    first, pieces = read(times[:1])[0], joined_pieces(len(times), 0)
    runs, moves = blocks(len(times), len(first)), np.zeros(len(first), dtype=bool)
    for run in runs if len(first) > 1 else ():
        moves |= (read(times[run]) != first).any(axis=0)
    if len(first) == 1 or 2 * moves.sum() > len(first):
        return Curve(times, _table(read, times, len(first)), pieces)
    columns = np.flatnonzero(moves)
    require_room(8 * len(times) * len(columns))
    rows = np.concatenate([read(times[run])[:, columns] for run in runs])
    picks = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
    basis = sparse.csr_array(picks, shape=(len(columns), len(first)))
    return Curve(times, rows, pieces, np.where(moves, 0.0, first), basis)


def _fitted(path: Path, readers: dict[str, Rows], nodes: Array) -> tuple[dict[str, Curve], float]:
    """Return polynomials that follow each function, and how far those of w may be from it."""
    problem, curves, distances = solution_of(path).problem, {}, {}
    probes = nodes[np.linspace(0, len(nodes) - 1, min(len(nodes), _PROBES)).astype(int)]
    for name, read in readers.items():
        if name != "excess" and solution_of(path).trajectory.is_broken_line:
            rows = _table(read, nodes, len(problem.w0))
            curves[name], distances[name] = Curve(nodes, rows, joined_pieces(len(nodes), 1)), 0.0
            continue
        sizes = np.abs(read(probes)).max(axis=0)
        leeway = _DUAL_LEEWAY if name == "dual" else 1.0
        target = Target(read, _measure(name, path, sizes), problem.step or 0.0, leeway)
        curves[name], miss, distances[name] = fit(
            target, nodes, path.times[path.times < path.horizon]
        )
        # The loss is rough only where x is, and is measured more finely than is promised.
        if name != "excess" and _MARGIN * miss > 1:
            warn_inaccurate(
                f"path.{name} is too rough between the steps to be saved to a tenth of its "
                f"accuracy. The file differs from it by up to {_MARGIN * miss:.2g} times that."
            )
    return curves, distances["dual"] / _MARGIN


def _measure(name: str, path: Path, sizes: Array) -> Callable[[Array, Array], float]:
    """Return the measure of a function's errors, given the sizes of its entries along the path."""
    problem, top = solution_of(path).problem, largest(sizes)
    tol = problem.tol if problem.step is None else min(problem.tol, _FIXED_STEP_TOL)
    share = _MARGIN * max(_ERROR_FRACTION * tol, _FINEST)
    length = _MARGIN * _ERROR_FRACTION * min(path.error_estimate, path.error_bound)

    def of_any(errors: Array, rows: Array) -> float:
        return largest(errors) / (share * max(top, largest(rows)) or 1.0)

    def of_dual(errors: Array, rows: Array) -> float:
        # Steps over small jumps leave countless corners in w, each of which would need its knots.
        if path.least_jump:
            return of_any(errors, rows)
        least = max(_DEPTH * share, _MARGIN * _FINEST) * max(norm(sizes), largest(rows))
        allowed = max(length, least) or 1.0
        return max(of_any(errors, rows), *(norm(row) / allowed for row in errors))

    def of_primal(errors: Array, rows: Array) -> float:
        # An entry that is small only because its column is long must be held as closely as any.
        lengths = problem.loss.A.column_norms
        effect = max(largest(sizes * lengths), largest(rows * lengths))
        return max(of_any(errors, rows), largest(errors * lengths) / (share * effect or 1.0))

    def of_excess(errors: Array, rows: Array) -> float:
        # A quadratic of the size e moves by about √e times the error of x.
        depth = np.sqrt(np.abs(rows).min() / (max(top, largest(rows)) or 1.0))
        return of_any(errors, rows) / max(float(depth), _DEPTH)

    return {"dual": of_dual, "primal": of_primal, "excess": of_excess}.get(name, of_any)
