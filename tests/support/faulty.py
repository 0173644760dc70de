"""A gallery of faulty sets and potentials, each with the laws that must catch it."""

import numpy as np
from scipy import special

import convexflow as cf
from tests.support.sound import Absolute, Disc, FermiDirac, Hyperbolic, Quadrant, Shrinkage

# For each faulty class, a function that makes one, and laws that it breaks.
GALLERY = {}


def breaks(*laws, arguments=(3,)):
    def enter(cls):
        GALLERY[cls.__name__] = (lambda: cls(*arguments), laws)
        return cls

    return enter


class Cube(cf.ClosedConvexSet):
    """A correct [−1, 1]ᵈ, to which each subclass adds a second, wrong, description."""

    def project(self, x):
        return x.clip(-1, 1)


@breaks("nothing_is_nan")
class NanAtZero(cf.ClosedConvexSet):
    def support_point(self, w):
        return w / np.linalg.norm(w)


@breaks("nothing_is_nan")
class NoDescription(cf.ClosedConvexSet):
    pass


@breaks("arguments_are_unchanged")
class ClipsInPlace(cf.ClosedConvexSet):
    def project(self, x):
        x[x < 0] = 0
        return x


@breaks("calls_are_independent")
class ReusesItsBuffer(cf.ClosedConvexSet):
    def __init__(self, d):
        super().__init__(d)
        self.out = np.zeros(d)

    def project(self, x):
        return np.maximum(x, 0, out=self.out)


@breaks("calls_are_independent")
class HandsOutItsState(cf.Singleton):
    """It overrides a hook, as a built-in set does, so that no guard copies its result."""

    def __init__(self, d):
        super().__init__(np.ones(d))
        self._kept = np.ones(d)

    def _project(self, x, tol):
        return self._kept


@breaks("empty_set")
class NotReallyEmpty(Cube):
    is_empty = True

    def support(self, w):
        return np.abs(w).sum()


@breaks("projection_is_idempotent")
class StopsShort(cf.ClosedConvexSet):
    def project(self, x):
        return x.clip(-1, 1) + 1e-4 * (x - x.clip(-1, 1))


@breaks("projection_is_nearest", "projection_is_firmly_nonexpansive")
class RescalesOntoEllipse(cf.ClosedConvexSet):
    """The point is feasible, and nearly the nearest."""

    def project(self, x):
        return x / max(1.0, np.linalg.norm(x * [1, 1, 1.05]))


@breaks("projection_is_nearest")
class ClipsThenNormalizes(cf.ClosedConvexSet):
    def project(self, x):
        kept = x.clip(min=0)
        return kept / kept.sum() if kept.any() else np.full(x.shape, 1 / x.size)


@breaks("projection_is_nearest", "projection_is_firmly_nonexpansive")
class Shell(cf.ClosedConvexSet):
    """A true nearest point, of a set that is not convex."""

    def project(self, x):
        length = np.linalg.norm(x)
        return x / length * np.clip(length, 0.25, 1) if length else np.eye(x.size)[0] / 4


@breaks("projection_is_nearest", arguments=((2, 2),))
class ForgetsToSymmetrize(cf.ClosedConvexSet):
    def project(self, x):
        values, vectors = np.linalg.eigh(x)
        return vectors * values.clip(min=0) @ vectors.T


@breaks("membership_agrees")
class ContainsABall(Cube):
    def contains(self, x):
        return np.linalg.norm(x) <= 1


@breaks("membership_agrees")
class OpenCube(Cube):
    def contains(self, x):
        return np.abs(x).max() < 1


@breaks("project_dual_is_conic")
class ReflectsTheDual(Quadrant):
    def project_dual(self, w):
        return -np.abs(w)


@breaks("project_dual_lands_in_domain")
class LeavesTheDual(Quadrant):
    def project_dual(self, w):
        return w


@breaks("project_dual_fixes_domain", "recession_cone_recedes")
class FlattensTheDual(Quadrant):
    def project_dual(self, w):
        return w.clip(max=0) * [1, 1, 0]


@breaks("support_point_maximizes")
class Minimizes(cf.ClosedConvexSet):
    def support_point(self, w):
        return np.eye(w.size)[w.argmin()]


@breaks("support_point_maximizes")
class WrongAtTies(cf.ClosedConvexSet):
    def support_point(self, w):
        return 1.0 * (w == w.max())


@breaks("support_point_maximizes")
class WrongAtZero(cf.ClosedConvexSet):
    def support_point(self, w):
        return np.eye(w.size)[w.argmax()] * w.any()


@breaks("support_is_sublinear")
class SquaresItsSupport(Cube):
    def support(self, w):
        return np.abs(w).sum() ** 2


@breaks("face_ignores_scale")
class RoundsSmallDirections(cf.ClosedConvexSet):
    def support_point(self, w):
        return np.where(w > 1e-12, 1.0, 0.0)


@breaks("polyhedral_is_true")
class RoundPolytope(cf.ClosedConvexSet):
    polyhedral = True

    def support_point(self, w):
        return w / (np.linalg.norm(w) or 1.0)


@breaks("polyhedral_is_true", arguments=([0, 0], 1))
class RoundPolyhedron(Disc):
    polyhedral = True


@breaks("support_bounds_members")
class SupportTooSmall(Cube):
    def support(self, w):
        return np.abs(w).max()


@breaks("moreau_decomposition")
class SupportTooLarge(Cube):
    def support(self, w):
        return 1.001 * np.abs(w).sum()


@breaks("descriptions_agree")
class TwoCubes(Cube):
    def support_point(self, w):
        return 1.001 * np.sign(w)


@breaks("constraints_agree")
class MissesAConstraint(Cube):
    def constraints(self, x):
        return [x <= 1, x[1:] >= -1]


@breaks("face_attains_support", "proper_faces_are_lower")
class FaceTooLarge(Cube):
    def subdifferential(self, w):
        return cf.Box(np.where(w > 0, 1, -1), np.ones(w.size))


@breaks("face_is_whole")
class FaceIsOnePoint(Cube):
    def subdifferential(self, w):
        return cf.Singleton(np.sign(w))


@breaks("normal_cone_inverts_face")
class InwardNormals(Cube):
    def normal_cone(self, x):
        if np.abs(x).max() > 1:
            return cf.Empty(self.shape)
        return cf.Box(np.where(x == 1, -np.inf, 0), np.where(x == -1, np.inf, 0))


@breaks("bipolar", "gauge_finds_the_boundary")
class OwnPolar(Cube):
    def polar(self):
        return self


@breaks("argmin_is_on_face")
class IgnoresTheFace(Quadrant):
    def argmin_on_face(self, loss, w):
        return cf.Orthant(w.size).minimize(loss)


@breaks("argmin_is_optimal")
class ClipsLeastSquares(Quadrant):
    def argmin_on_face(self, loss, w):
        free = w >= -1e-12
        return free * (np.linalg.pinv(loss.M * np.outer(free, free)) @ loss.q).clip(min=0)


@breaks("minimize_is_optimal")
class IgnoresTheTilt(Cube):
    def minimize(self, loss, tilt=None):
        return cf.L1Ball(self.size).polar().minimize(loss)


@breaks("flow_stays_on_face")
class ProjectsOntoAnotherSet(cf.Simplex):
    """Its flow comes from its parent's standard form, which its projection has left behind."""

    def _project(self, x, tol):
        return cf.Simplex(self.size, radius=2).project(x)


@breaks("mirror_map_is_gradient", "flow_loss_never_rises", "flows_do_not_separate")
class Concave(cf.Potential):
    def mirror_map(self, w):
        return -np.tanh(w)


@breaks("mirror_map_is_gradient")
class Swirls(cf.Potential):
    def mirror_map(self, w):
        return w + (np.roll(w, 1) - np.roll(w, -1)) / 2


@breaks("prox_is_firmly_nonexpansive")
class HardThreshold(cf.Potential):
    def prox(self, x, step):
        return np.where(x**2 > step, x, 0.0)


@breaks("prox_steps_agree")
class IgnoresTheStep(Shrinkage):
    def prox(self, x, step):
        return super().prox(x, 1.0)


@breaks("prox_decomposes")
class TwoQuadratics(cf.Potential):
    def mirror_map(self, w):
        return w

    def prox(self, x, step):
        return x / (1 + 2 * step)


@breaks("mirror_map_inverts_gradient")
class GradientOfAnother(Hyperbolic):
    def gradient(self, x):
        return np.arctan(x)


@breaks("subgradients_support")
class ValueOfAnother(Shrinkage):
    def __call__(self, x):
        return np.linalg.norm(x)


@breaks("fenchel_young")
class ConjugateTooLow(Hyperbolic):
    def conjugate(self, w):
        return super().conjugate(w) - 0.01


@breaks("fenchel_young_is_tight")
class ConjugateTooHigh(Hyperbolic):
    def conjugate(self, w):
        return super().conjugate(w) + 0.01


@breaks("biconjugation")
class NotClosed(FermiDirac):
    """It jumps up on the boundary, which its mirror map never reaches."""

    def __call__(self, x):
        return super().__call__(x) + 1.0 * ((x == 0) | (x == 1)).any()


@breaks("mosco_liminf")
class FiniteEverywhere(FermiDirac):
    def __call__(self, x):
        return super().__call__(x.clip(0, 1))


@breaks(
    "mosco_recovery",
    "conjugates_tend_to_support",
    "prox_tends_to_projection",
    "smooth_flows_tend_to_limit",
)
class DomainTooLarge(FermiDirac):
    def __init__(self, d):
        super().__init__(d)
        self.domain = cf.Box(-np.ones(d), np.full(d, 2))


@breaks("nothing_is_nan")
class NanOutsideItsDomain(cf.Potential):
    def mirror_map(self, w):
        return np.exp(w)

    def __call__(self, x):
        return (special.xlogy(x, x) - x).sum()


@breaks("arguments_are_unchanged")
class ShrinksInPlace(Absolute):
    def prox(self, x, step):
        x -= x.clip(-step, step)
        return x


@breaks("calls_are_independent")
class Drifts(cf.Potential):
    """Its mirror map depends on how often it has been called."""

    calls = 0

    def mirror_map(self, w):
        self.calls += 1
        return w + min(self.calls, 2000) / 200


class StepWavers(Absolute):
    """A longer step may shrink less, and each entry in its own way."""

    def prox(self, x, step):
        steps = step * (1 + 0.9 * np.sin(1e3 * step * np.arange(1, 4)))
        return x - x.clip(-steps, steps)


def breaks_in_a_sum(term, other, *laws):
    GALLERY[f"{term.__name__}InASum"] = (lambda: term(3) + other, laws)


SQUARES = cf.Euclidean(cf.Space(3))
breaks_in_a_sum(ConjugateTooHigh, SQUARES, "conjugate_of_sum")
breaks_in_a_sum(GradientOfAnother, SQUARES, "bregman_is_fenchel_gap")
breaks_in_a_sum(StepWavers, SQUARES, "prox_projects_on_sublevel")
breaks_in_a_sum(DomainTooLarge, SQUARES, "mosco_limit_of_sum")
GALLERY["ConjugateOfAFaultyPair"] = (
    lambda: ConjugateTooHigh(3).conjugate_potential(),
    ("moreau_envelopes_add_up",),
)
