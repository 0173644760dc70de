"""The laws of a flow: the limiting flow of a set, or the mirror flow of a potential."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from convexflow.flows.api import mirror_flow
from convexflow.flows.path import Path
from convexflow.flows.progress import inner_flows
from convexflow.inputs import Array, largest, norm
from convexflow.losses import Quadratic
from convexflow.testing.law import Chapter, require, require_limit
from convexflow.testing.subjects.base import FLOW_TOL, Subject

LAWS = Chapter()

# The fractions of the horizon at which a path is read. They avoid the simple ratios at which
# integer data has its jumps.
_FRACTIONS = np.concatenate([[0.0], (np.arange(16) + np.sqrt(0.5)) / 16])
# The reading from which a flow is restarted.
_RESTART = 5
# A rescaled flow is at its limit when their distance is ≤ _NEAR_LIMIT·(the size of w).
_NEAR_LIMIT = 0.02
# The μ that are tried in turn, the least stiff first.
_MUS = (3e2, 3e4, 3e6)


@dataclass(frozen=True)
class _Run:
    """A flow, with its dual at `times`, the size of that, and its relative error."""

    path: Path
    times: Array
    duals: Array
    size: float
    accuracy: float

    @property
    def midway(self) -> Array:
        """The dual to restart from. Below its error it is 0, since noise may expose no face."""
        w = self.duals[_RESTART]
        return np.asarray(w if largest(w) > self.accuracy * self.size / 10 else np.zeros_like(w))


def _run(subject: Subject, loss: Quadratic, w0: Array, horizon: float | None = None) -> _Run:
    """Run the flow, by default for long enough that w moves by a few times its size."""
    unit = max(largest(w0), subject.dual_scale)
    if horizon is None:
        found = subject.survey
        speed = largest(loss.gradient(found.center)) + found.radius * largest(loss.A) ** 2
        horizon = 8 * unit / (speed or found.radius)
    path = subject.flow(loss, w0, horizon)
    times = horizon * _FRACTIONS
    duals = path.dual(times)
    accuracy = subject.tol if path.exact else max(subject.tol, 10 * FLOW_TOL)
    return _Run(path, times, duals, max(unit, largest(duals)), accuracy)


def _coordinates(loss: Quadratic, moves: Array) -> Array:
    """Return the shortest z with Aᵀz nearest to each move. Its length is the M† norm."""
    return np.asarray(moves.reshape(len(moves), -1) @ np.linalg.pinv(loss.A, rcond=1e-10))


@LAWS.law(runs_flows=True)
def flow_loss_never_rises(subject: Subject, loss: Quadratic, w: Array) -> None:
    """The loss never rises along the flow."""
    run = _run(subject, loss, subject.start(w))
    points = run.path.primal(run.times)
    misfits = np.array([norm(loss.b - loss.A @ x.ravel()) for x in points])
    # Ax is the derivative of the state, so a stepping method gives it less well than w.
    accuracy = run.accuracy if run.path.exact else np.sqrt(run.accuracy)
    size = norm(loss.b) + norm(loss.A) * max(subject.survey.radius, largest(points))
    rises = misfits - np.minimum.accumulate(misfits)
    worst = int(rises.argmax())
    require(
        rises[worst] <= accuracy * size, "The loss rose.",
        time=run.times[worst], losses=run.path.loss(run.times[: worst + 1]),
    )  # fmt: skip


@LAWS.law(runs_flows=True)
def flow_stays_in_span(subject: Subject, loss: Quadratic, w: Array) -> None:
    """w(s) stays in w0 + Span M."""
    w0 = subject.start(w)
    run = _run(subject, loss, w0)
    moves = (run.duals - w0).reshape(len(run.times), -1)
    stray = largest(moves - _coordinates(loss, moves) @ loss.A)
    # The projected scheme keeps w in the domain instead, and in the span only to its accuracy.
    accuracy = run.accuracy if run.path.method == "projected" else subject.tol
    require(stray <= accuracy * run.size, "w left w0 + Span M.", w0=w0, distance=stray)


@LAWS.law(runs_flows=True)
def flow_stays_on_face(subject: Subject, loss: Quadratic, w: Array) -> None:
    """x(s) is on the face of w(s), which is to say w(s) ∈ ∂h(x(s))."""
    run = _run(subject, loss, subject.start(w))
    times = run.times[::2]
    points, duals = run.path.primal(times), run.duals[::2]
    size = max(subject.survey.scale, largest(points))
    images = [subject.on_face(x, w, size / run.size) for x, w in zip(points, duals, strict=True)]
    misses = [largest(image - x) for image, x in zip(images, points, strict=True)]
    # Beside a jump, a stepping method has x on its way from one face to the next.
    index = int(np.argsort(misses)[-1 if run.path.exact else len(misses) // 2])
    require(
        misses[index] <= (1 if run.path.exact else 10) * run.accuracy * size, "x is off the face.",
        time=times[index], x=points[index], w=duals[index], miss=misses[index],
    )  # fmt: skip


@LAWS.law(runs_flows=True)
def flows_do_not_separate(subject: Subject, loss: Quadratic, w: Array, v: Array) -> None:
    """Two flows in one affine space w0 + Span M do not move apart in the M† norm."""
    w0 = subject.start(w)
    first = _run(subject, loss, w0)
    move = (loss.M @ v.ravel()).reshape(w0.shape)
    move *= first.size / (largest(move) or 1.0)
    # Halfway to a valid start is one too. Failing that, a later point of the first flow is.
    starts = (w0 + move / 2**power for power in (0, 2, 4) if move.any())
    inside = [end for end in starts if subject.accepts(end)]
    other = (w0 + inside[0]) / 2 if inside else subject.admit(first.midway)
    second = _run(subject, loss, other, first.path.horizon)
    distances = np.linalg.norm(_coordinates(loss, first.duals - second.duals), axis=1)
    allowed = (
        first.accuracy * max(first.size, second.size) * norm(_coordinates(loss, np.eye(w.size)))
    )
    rise = largest(distances - np.minimum.accumulate(distances))
    require(rise <= allowed, "The flows moved apart.", w0=w0, other=other, distances=distances)


@LAWS.law(runs_flows=True)
def flow_restarts(subject: Subject, loss: Quadratic, w: Array) -> None:
    """The flow from w(t) is the rest of the flow from w0."""
    whole = _run(subject, loss, subject.start(w))
    rest = _run(subject, loss, subject.admit(whole.midway), whole.path.horizon)
    later = whole.times[_RESTART:]
    miss = largest(rest.path.dual(later - later[0]) - whole.duals[_RESTART:])
    # The flow contracts in the M† norm, which the condition of A separates from that of w.
    condition = norm(loss.A) * norm(_coordinates(loss, np.eye(w.size)))
    allowed = whole.accuracy * max(whole.size, rest.size) * max(1.0, condition)
    require(miss <= allowed, "The restarted flow takes another path.", restart=later[0], miss=miss)


@LAWS.law(runs_flows=True, is_stiff=True)
def smooth_flows_tend_to_limit(subject: Subject, loss: Quadratic, w: Array) -> None:
    """The flow of h / μ tends to the limiting flow on dom h. For a set, h is `Euclidean(C)`."""
    h, domain = subject.limit()
    w0 = domain.start(w)
    limit = _run(domain, loss, w0)

    def errors() -> Iterator[float]:
        for mu in _MUS:
            with inner_flows():
                path = mirror_flow(
                    h / (mu / limit.size), loss, w0, horizon=limit.path.horizon, tol=_NEAR_LIMIT / 8
                )
            yield largest(path.dual(limit.times) - limit.duals) / limit.size

    require_limit(errors(), _NEAR_LIMIT, "The smooth flows stay away from the limiting flow.")
