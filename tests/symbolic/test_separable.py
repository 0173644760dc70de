import pickle
from functools import cache

import mpmath
import numpy as np
import pytest
import sympy
from scipy import special
from sympy import Abs, Max, Piecewise, asinh, cosh, exp, log, oo, sqrt

import convexflow as cf
from convexflow.symbolic import separable
from convexflow.testing import check_potential

x, w = sympy.Symbol("x"), sympy.Symbol("w", real=True)
positive = sympy.Symbol("x", positive=True)
ENTROPY = x * log(x) - x
FERMI_DIRAC = x * log(x) + (1 - x) * log(1 - x)
HYPERBOLIC = x * asinh(x) - sqrt(x**2 + 1)
HUBER = Piecewise((x**2 / 2, Abs(x) <= 1), (Abs(x) - 0.5, True))
NUMERICAL = x**2 / 2 + exp(x)
WIDE = [-700, -40, -1, -1e-9, 0, 1e-200, 0.3, 5, 40, 700]


def shrink(v):
    return v - np.clip(v, -1, 1)


@pytest.fixture(scope="module", autouse=True)
def analyse_a_formula_once_for_all_shapes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(separable, "ScalarFunction", cache(separable.ScalarFunction))
        yield


@cache
def potential(expression, shape=1):
    return cf.symbolic.potential(expression, positive if expression.has(positive) else x, shape)


@pytest.mark.parametrize(
    ("expression", "mirror_map", "conjugate", "points"),
    [
        (ENTROPY, np.exp, np.exp, [-1e4, *WIDE]),
        (FERMI_DIRAC, special.expit, lambda v: np.logaddexp(0, v), [-1e300, *WIDE, 1e4, 1e300]),
        (HYPERBOLIC, np.sinh, np.cosh, WIDE),
        (-log(x), lambda v: -1 / v, lambda v: -1 - np.log(-v), [-1e300, -2, -1e-300]),
        (cosh(x), np.arcsinh, lambda v: v * np.arcsinh(v) - np.hypot(1, v), [*WIDE, 1e300]),
        (x**4, lambda v: np.cbrt(v / 4), lambda v: 3 * abs(v / 4) ** (4 / 3), WIDE),
        (-sqrt(1 - x**2), lambda v: v / np.hypot(1, v), lambda v: np.hypot(1, v), [*WIDE, 1e200]),
        (sqrt(1 + x**2), lambda v: v / np.sqrt(1 - v**2), lambda v: -np.sqrt(1 - v**2), [-0.9, 0]),
        (Abs(x) ** 1.5, lambda v: 4 * v * abs(v) / 9, lambda v: 4 * abs(v) ** 3 / 27, WIDE),
        (positive**2 / 2, lambda v: max(v, 0), lambda v: max(v, 0) ** 2 / 2, WIDE),
        (x**2 / 2 + Abs(x), shrink, lambda v: shrink(v) ** 2 / 2, WIDE),
    ],
    ids=lambda value: str(value) if isinstance(value, sympy.Expr) else "",
)  # fmt: skip
def test_oracles_and_formulas_match_the_known_ones(expression, mirror_map, conjugate, points):
    h = potential(expression)
    for v in points:
        assert h.mirror_map([v])[0] == pytest.approx(mirror_map(v), rel=1e-11, abs=1e-305)
        assert h.conjugate([v]) == pytest.approx(conjugate(v), rel=1e-10, abs=1e-305)
    for v in (v for v in points if 0.1 < abs(v) < 10):
        assert float(h.mirror_map_formula.subs(w, v)) == pytest.approx(mirror_map(v))
        assert float(h.conjugate_formula.subs(w, v)) == pytest.approx(conjugate(v))


def test_a_mirror_map_with_no_elementary_form_is_found_numerically():
    v = np.array([-1e300, -1e4, -3, 0, 2, 40])
    h = potential(NUMERICAL, 6)
    assert h.mirror_map_formula is None and h.conjugate_formula is None
    np.testing.assert_allclose(h.mirror_map(v), v - special.wrightomega(v), rtol=1e-13)
    assert potential(NUMERICAL).mirror_map([1e300])[0] == pytest.approx(np.log(1e300), rel=1e-14)
    v = np.array([-700, -30, -1, 0, 5, 1e200])
    actual = potential(x**2 / 2 + ENTROPY, 6).mirror_map(v)
    np.testing.assert_allclose(actual, special.wrightomega(v), rtol=1e-12)
    assert potential(x**6 + x**4).mirror_map([0])[0] == 0


@pytest.mark.parametrize(
    ("expression", "point"),
    [
        (log(1 + exp(x)), 1e4),
        (log(1 + exp(x)), -500),
        (cosh(x) - 1, 1e-100),
        (sqrt(1 + x**2), 1e200),
        (sqrt(x**2 + 1) + x, -1e12),
        (FERMI_DIRAC, 1e-30),
    ],
)
def test_values_survive_overflow_and_cancellation(expression, point):
    with mpmath.workdps(600):
        value, slope = (
            float(sympy.lambdify(x, formula, "mpmath")(mpmath.mpf(point)))
            for formula in (expression, expression.diff(x))
        )
    assert potential(expression)([point]) == pytest.approx(value, rel=1e-12, abs=0)
    assert potential(expression).gradient([point])[0] == pytest.approx(slope, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("expression", "interval"),
    [
        (ENTROPY, sympy.Interval(0, oo)),
        (FERMI_DIRAC, sympy.Interval(0, 1)),
        (-log(x), sympy.Interval.open(0, oo)),
        (-log(2 - x**2), sympy.Interval.open(-sqrt(2), sqrt(2))),
        (1 / positive, sympy.Interval.open(0, oo)),
        (Piecewise((x**2, x >= 0.1), (oo, True)), sympy.Interval(sympy.Rational(1, 10), oo)),
        (x**4, sympy.Interval(-oo, oo)),
    ],
)
def test_the_domain_is_derived(expression, interval):
    h = potential(expression)
    assert h.interval == interval
    ends = np.clip([float(interval.start), float(interval.end)], -1e9, 1e9)
    assert [h.domain.project([v])[0] for v in (-1e9, 1e9)] == list(ends)


def test_ends_take_their_limits():
    assert potential(FERMI_DIRAC, 2)([0, 1]) == 0
    assert potential(ENTROPY)([-1e-300]) == potential(-log(x))([0]) == np.inf
    assert [potential(exp(x)).conjugate([v]) for v in (-1e-9, 0)] == [np.inf, 0]
    assert potential(-log(x)).conjugate([0]) == np.inf
    assert potential(log(cosh(x))).conjugate([1]) == pytest.approx(np.log(2))
    with pytest.raises(cf.AssumptionError, match=r"x\[1\] = 0"):
        potential(ENTROPY, 2).gradient([1, 0])
    with pytest.raises(cf.AssumptionError, match=r"w\[0\] = 1, .* of its conjugate"):
        cf.mirror_flow(potential(-log(x)), cf.LeastSquares([[1]], [1]), [1])


def test_a_domain_can_be_given():
    h = cf.symbolic.potential(-log(sympy.cos(x)), x, 1, domain=(-sympy.pi / 2, sympy.pi / 2))
    assert h.mirror_map([3])[0] == pytest.approx(np.arctan(3))
    h = cf.symbolic.potential(x**3, x, 2, domain=sympy.Interval(1, 2))
    assert list(h.mirror_map([0, 100])) == [1, 2]


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        (x**3, "second derivative is -6 at x = -1"),
        (sympy.sin(x), "second derivative"),
        (log(x), "second derivative"),
        ((x - 100) ** 4 - (x - 100) ** 2 / 10**4, "at x = 100"),
        (x**2 + exp(-(10**6) * (x - 3.3) ** 2) / 1000, "at x = 3.3"),
        (x**-2, "pole at x = 0"),
        (x**2 - Abs(x), "slope falls from 1 to -1"),
        (x**2 + sympy.Heaviside(x), "jumps from 0 to 1"),
        (-sqrt(x**2 - 1), "domain is not an interval"),
        (-log(sympy.cos(x)), "zeros of cos"),
    ],
)
def test_a_formula_that_is_not_convex_is_refused(expression, cause):
    with pytest.raises(cf.AssumptionError, match=f"not convex: .*{cause}"):
        potential(expression)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("x**2", x, 1), {}, "SymPy expression"),
        ((x**2, "x", 1), {}, "SymPy Symbol"),
        ((x**2 * w, x, 1), {}, "free symbol w"),
        ((x**2, positive, 1), {}, "other assumptions"),
        ((sympy.Function("f")(x), x, 1), {}, "undefined function"),
        ((sympy.floor(x), x, 1), {}, "cannot be differentiated"),
        ((sqrt(-1 - x**2), x, 1), {}, "no interval"),
        ((x**2, x, 0), {}, "shape"),
        ((x**2, x, 1), {"domain": (2, 1)}, "lower < upper"),
        ((x**2, x, 1), {"domain": 3}, "pair"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.symbolic.potential(*arguments, **options)


@pytest.mark.parametrize("step", [1e-200, 1e-3, 1, 1e3, 1e200])
def test_prox_matches_closed_forms(step):
    v = np.array([-3, -1e-3, 0, 0.5, 40])
    expected = cf.Entropy(5).prox(v, step)
    np.testing.assert_allclose(potential(ENTROPY, 5).prox(v, step), expected, rtol=1e-11)
    expected = v - np.clip(v, -step, step)
    np.testing.assert_allclose(potential(Abs(x), 5).prox(v, step), expected, rtol=1e-12)


@pytest.mark.parametrize("expression", [ENTROPY, HUBER + Max(0, x - 2)])
def test_the_laws_hold(expression, few_inputs):
    check_potential(potential(expression, 2))


@pytest.fixture
def loss():
    rng = np.random.default_rng(0)
    return cf.LeastSquares(rng.standard_normal((3, 4)), rng.standard_normal(3))


def test_a_flow_far_below_the_float_range_matches_the_built_in(loss):
    h, s = pickle.loads(pickle.dumps(potential(ENTROPY, (2, 2)))), np.linspace(0, 9, 20)
    path = cf.rescaled_flow(h, loss, np.full((2, 2), -1e4), horizon=9)
    truth = cf.rescaled_flow(cf.Entropy(4), loss, np.full(4, -1e4), horizon=9)
    np.testing.assert_allclose(path.dual(s).reshape(20, 4), truth.dual(s), atol=1e-6)


@pytest.mark.parametrize(
    ("expression", "upper"), [(FERMI_DIRAC, 1), (ENTROPY + x**2 / 2, np.inf)], ids=str
)
def test_flows_tend_to_the_limit_on_the_derived_domain(loss, expression, upper):
    s = np.linspace(0, 9, 20)
    path = cf.rescaled_flow(potential(expression, 4), loss, np.full(4, -1e4), horizon=9)
    limit = cf.limiting_flow(cf.Box(np.zeros(4), np.full(4, upper)), loss, np.full(4, -0.5))
    assert len(limit.times) > 1
    np.testing.assert_allclose(path.dual(s), limit.dual(s), atol=2e-3)


def test_a_piecewise_linear_formula_has_an_exact_flow(loss):
    path = cf.mirror_flow(potential(Abs(x - 1) + Abs(x + 1), 4), loss, np.zeros(4))
    assert path.exact and path.face(0).contains(path.primal(0))
    path = cf.mirror_flow(potential(Abs(x), 4), loss, np.zeros(4))
    truth = cf.inverse_scale_space(cf.L1Ball(4).polar(), loss)
    np.testing.assert_allclose(path.times, truth.times, rtol=1e-12)
    assert [event.entered for event in path.events] == [event.entered for event in truth.events]


def test_a_formula_with_flat_parts_flows_by_its_prox():
    path = cf.mirror_flow(potential(HUBER), cf.LeastSquares([[1]], [3]), [0], horizon=1)
    assert path.dual(0.2)[0] == pytest.approx(3 * (1 - np.exp(-0.2)), abs=1e-5)
    assert path.primal(1)[0] == pytest.approx(3, abs=1e-4)
