"""A user's potential gives one oracle, and the derived ones match the built-in's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import convexflow as cf
from tests.support.smooth_problems import ElasticNet, Exponential, shrink

BUILT_IN = [cf.Entropy(3), cf.SimplexEntropy(3), cf.VonNeumann(2), cf.Euclidean(cf.Ball(3))]


def showing(h, *oracles):
    """Return a user's potential that has only these oracles of h."""

    def method(name):
        def call(self, *arguments):
            try:
                return getattr(h, name)(*arguments)
            except cf.InputError:
                return np.full(h.shape, np.inf)

        return call

    return type("Partial", (cf.Potential,), {name: method(name) for name in oracles})(h.shape)


@pytest.mark.covering
@pytest.mark.parametrize("oracle", ["mirror_map", "prox"])
@pytest.mark.parametrize("h", BUILT_IN, ids=repr)
def test_each_oracle_follows_from_either_description(h, oracle):
    rng = np.random.default_rng(0)
    w, y = rng.standard_normal((2, *h.shape))
    x, user = h.mirror_map(w / 4), showing(h, oracle)
    loss = cf.LeastSquares(rng.standard_normal((5, *h.shape)), rng.standard_normal(5))
    assert_allclose(user.mirror_map(w), h.mirror_map(w), atol=1e-9)
    assert_allclose(h.mirror_map(user.gradient(x)), x, atol=1e-7)
    for step in (1e-5, 1, 1e3):
        assert_allclose(user.prox(y, step), h.prox(y, step), atol=1e-9)
    assert_allclose(user.domain.project(y), h.domain.project(y), atol=1e-8)
    assert loss(user.domain.minimize(loss)) == pytest.approx(loss(h.domain.minimize(loss)))
    assert showing(h, oracle, "conjugate")(x) == pytest.approx(h(x))
    assert showing(h, oracle, "__call__").conjugate(w) == pytest.approx(h.conjugate(w))


@pytest.mark.parametrize("oracle", ["mirror_map", "prox"])
def test_the_edge_of_the_domain_and_beyond(oracle):
    user = showing(cf.Entropy(2), oracle, "conjugate")
    assert user([0, 1]) == pytest.approx(-1)
    assert user([-1, 1]) == np.inf
    with pytest.raises(cf.AssumptionError, match="outside its domain"):
        user.gradient([-1, 1])


def test_a_gradient_keeps_tiny_entries():
    assert_allclose(Exponential(2).gradient([1e-40, 1]), [np.log(1e-40), 0], atol=1e-9)


def test_a_conjugate_that_is_infinite():
    norm = showing(cf.Support(cf.L1Ball(2).polar()), "prox", "__call__")
    assert (norm.conjugate([0.5, 0]), norm.conjugate([2, 0])) == (0, np.inf)


def test_newton_does_not_cross_the_pole_of_a_barrier():
    class Burg(cf.Potential):
        def mirror_map(self, w):
            return -1 / w

    x = np.array([-0.04, 0.07])
    assert_allclose(Burg(2).prox(x, 1e-6), (x + np.sqrt(x**2 + 4e-6)) / 2, rtol=1e-9)


def test_a_domain_is_found_beyond_a_long_plateau():
    class Hyperbolic(cf.Potential):
        def mirror_map(self, w):
            return 1e-100 * np.sinh(w)

    assert_allclose(Hyperbolic(2).domain.project([3, -1e-3]), [3, -1e-3], rtol=1e-9)


def test_scaling_a_users_potential():
    w = np.array([3.0, -0.1])
    assert_allclose((ElasticNet(2) / 4).mirror_map(w), shrink(4 * w), atol=1e-9)
    assert_allclose((Exponential(2) / 4).prox(w, 2), cf.Entropy(2).prox(w, 0.5))


def test_a_missing_method_is_named():
    with pytest.raises(cf.OracleError, match=r"mirror_map.*prox"):
        cf.Potential(2).gradient([1, 1])
    with pytest.raises(cf.OracleError, match=r"mirror_map.*prox"):
        cf.mirror_flow(cf.Potential(1), cf.LeastSquares([[1]], [1]), [0], horizon=1)
    with pytest.raises(cf.OracleError, match=r"__call__.*conjugate"):
        Exponential(2)([1, 1])


@pytest.mark.parametrize("result", [None, [1.0], [np.nan, 0], "text"])
def test_nonsense_names_the_class_the_method_and_the_input(result):
    class Broken(cf.Potential):
        def mirror_map(self, w):
            return result

    with pytest.raises(cf.OracleError, match=r"Broken\.mirror_map\(\[7"):
        Broken(2).mirror_map([7, 8])


def test_the_base_must_be_initialised():
    class Forgetful(Exponential):
        def __init__(self):
            pass

    with pytest.raises(cf.OracleError, match=r"super\(\).__init__"):
        Forgetful().mirror_map([0])


def test_a_domain_may_be_assigned_and_is_checked():
    h, loss = Exponential(1), cf.LeastSquares([[1]], [1])
    h.domain = cf.Orthant(1)
    assert (h / 2).domain is h.domain
    h.domain = cf.Orthant(2)
    with pytest.raises(cf.OracleError, match="domain"):
        cf.mirror_flow(h, loss, [0])


def test_a_flow_uses_what_a_subclass_of_a_built_in_overrides():
    class Shifted(cf.Entropy):
        def mirror_map(self, w):
            return super().mirror_map(w + 1)

    class Raised(cf.Entropy):
        def conjugate(self, w):
            return super().conjugate(w) + 1

    assert ((Raised(1) / 2).conjugate([0]), Raised(1).mirror_map([0])) == (1, 1)
    path = cf.mirror_flow(Shifted(1) / 2, cf.LeastSquares([[1]], [1]), [-3], horizon=30)
    assert path.dual(30) == pytest.approx(-0.5)
