"""Each kind of path reads back equal, and the files of every format still open."""

import datetime
import functools
import io
import pathlib
import pickle
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import convexflow as cf
from convexflow import saving
from convexflow.flows.path import solution_of
from tests.support.every_path import ATTRIBUTES, ERRORS, KINDS, PLANE, misses, probes, values

ROOT = pathlib.Path(__file__).parent.parent
READER = """
import io, pathlib, pickle, sys
import convexflow as cf
folder, found = pathlib.Path(sys.argv[1]), {}
for kind, (s, functions, attributes) in pickle.loads((folder / "asked").read_bytes()).items():
    path = pickle.loads(pickle.dumps(cf.load(folder / kind)))
    path.save(folder / f"{kind} again")
    found[kind] = (
        {name: getattr(path, name)(s) for name in functions},
        {name: getattr(path, name) for name in attributes},
        path._repr_html_(),
    )
assert not {"matplotlib", "cvxpy", "pandas"} & set(sys.modules)
(folder / "found").write_bytes(pickle.dumps(found))
"""


def saved(path):
    path.save(file := io.BytesIO())
    return io.BytesIO(file.getvalue())


@functools.cache
def made(kind):
    """Return a path and the bytes of its file."""
    path = KINDS[kind][1]()
    return path, saved(path).getvalue()


def both(kind):
    return made(kind)[0], cf.load(io.BytesIO(made(kind)[1]))


def test_each_kind_of_path_reads_back_equal_in_a_fresh_process(tmp_path):
    asked, expected = {}, {}
    for kind, (method, _) in KINDS.items():
        path, content = made(kind)
        assert path.method == method, kind
        (tmp_path / kind).write_bytes(content)
        expected[kind] = values(path, s := probes(path))
        asked[kind] = s, list(expected[kind]), ATTRIBUTES + ERRORS
    (tmp_path / "asked").write_bytes(pickle.dumps(asked))
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", READER, tmp_path]
    subprocess.run(command, check=True, cwd=ROOT)
    found = pickle.loads((tmp_path / "found").read_bytes())
    assert found.keys() == KINDS.keys()
    for kind, (read, attributes, table) in found.items():
        path = made(kind)[0]
        shares = misses(path, asked[kind][0], expected[kind], read, kind == "long descent")
        assert max(shares.values()) <= 1, (kind, shares)
        gaps = (read["dual"] - expected[kind]["dual"]).reshape(len(read["dual"]), -1)
        gap = 0 if path.exact else np.linalg.norm(gaps, axis=1).max()
        for name in ERRORS:
            old, new = getattr(path, name), attributes.pop(name)
            assert (new == old and gap <= old / 10 + 1e-14) or old + gap <= new, (kind, name)
            assert new == old or not path.exact
        assert attributes == {name: getattr(path, name) for name in ATTRIBUTES}, kind
        assert table.partition("<table>")[2] == path._repr_html_().partition("<table>")[2], kind
        again = np.load(tmp_path / f"{kind} again")
        with again, np.load(tmp_path / kind) as first:
            assert list(again) == list(first)
            assert all(again[name].tobytes() == first[name].tobytes() for name in first), kind


@pytest.mark.parametrize("kind", ["orthant", "max_events", "face_ode"])
def test_a_loaded_path_takes_the_same_times(kind):
    path, loaded = both(kind)
    for s in (0, [], [[0.01], [0.02]], np.float32(0.01)):
        for name, true in values(path, s).items():
            found = getattr(loaded, name)(s)
            assert type(found) is type(true) and np.shape(found) == np.shape(true)
    for s in (-1, np.nan, "a", *([] if kind == "orthant" else [2 * path.horizon])):
        with pytest.raises(cf.InputError):
            loaded.primal(s)
    loaded.primal(0)[:] = 7
    assert_allclose(loaded.primal(0), path.primal(0), atol=1e-9)
    assert loaded.to_frame().equals(path.to_frame())


def test_an_error_estimate_grows_by_what_the_file_loses():
    """Denoising is exact to rounding at any time, but has a corner for each coordinate."""
    path, loaded = both("one prox")
    s, b = np.linspace(0, path.horizon, 200), solution_of(path).problem.loss.b
    error = np.linalg.norm(loaded.dual(s) - np.clip(np.outer(s, b), -1, 1), axis=1).max()
    assert path.error_estimate < error / 2 <= loaded.error_estimate <= 100 * error


def test_figures_that_are_not_known_stay_infinite():
    path = KINDS["orthant"][1]()
    path.least_jump = path.error_estimate = path.error_bound = np.inf
    loaded = cf.load(saved(path))
    assert loaded.least_jump == loaded.error_estimate == loaded.error_bound == np.inf


def test_a_network_keeps_its_lambdas():
    path, loaded = both("two layers")
    assert_array_equal(loaded.lambdas, path.lambdas)
    assert both("tied")[1].lambdas is None


def test_what_needs_the_set_or_fractions_is_refused(tmp_path):
    with pytest.raises(cf.InputError, match="face needs the set"):
        both("orthant")[1].face(0.5)
    with pytest.raises(cf.InputError, match="floats and not fractions"):
        cf.symbolic.rational_flow(cf.Orthant(1), [[2]], [3], [-1]).save(tmp_path / "path")
    assert not list(tmp_path.iterdir())


@pytest.mark.first(2)
@pytest.mark.parametrize(
    ("kind", "view"),
    [("face_ode", "time"), ("vertices", "plane"), ("regressor", "time"), ("groups", "time")],
)
def test_plots_are_the_same(kind, view):
    drawn = []
    for path in both(kind):
        axes = path.plot(Figure().subplots(3 if view == "time" else 2), view=view)
        texts = [
            text.get_text() for text in axes[0].figure.findobj(lambda a: hasattr(a, "get_text"))
        ]
        drawn.append((texts, [line.get_xydata() for ax in axes for line in ax.lines]))
    assert drawn[0][0] == drawn[1][0] and drawn[0][1]
    for first, second in zip(drawn[0][1], drawn[1][1], strict=True):
        assert_allclose(second, first, atol=1e-4 * np.nanmax(np.abs(first), initial=0) + 1e-12)


def test_animations_are_the_same():
    first, second = (path.animate(frames=2).to_jshtml() for path in both("vertices"))
    frames = [re.findall(r'base64,([^"]+)"', page) for page in (first, second)]
    assert len(frames[0]) == 2 and frames[0] == frames[1]


def test_labels_come_back_equal_or_as_text():
    kept = ["é\n\0$", 2**70, -1.5, np.inf, None, True, ("a", (1, 2.5), ()), "7"]
    scalars = [np.int8(3), np.float32(0.1), np.str_("b"), (np.uint64(9), np.False_)]
    others = [datetime.date(2020, 1, 2), np.datetime64(5, "ns"), b"x", frozenset()]
    columns = pd.Index(np.array([*kept, *scalars, *others], dtype=object), tupleize_cols=False)
    loss = cf.LeastSquares(pd.DataFrame(np.eye(16), columns=columns), np.arange(16.0, 0, -1))
    loaded = cf.load(saved(cf.inverse_scale_space(cf.norms.l1(16), loss)))
    found = [event.entered[0] for event in loaded.events[1:]]
    assert found == [*kept, *scalars, *map(str, others)]
    assert list(map(type, found[:11])) == [*map(type, kept), int, float, str]


@pytest.mark.parametrize("kind", ["sparse", "dense", "logistic", "normals"])
def test_a_large_exact_path_is_stored_as_z_and_the_matrix(kind, monkeypatch):
    monkeypatch.setattr(saving, "_SMALL_TABLE", 0)
    generator = np.random.default_rng(3)
    A, b = generator.standard_normal((8, 60)), generator.standard_normal(8)
    if kind == "normals":
        path = cf.inverse_scale_space(
            cf.norms.sorted_l1(np.arange(60.0, 0, -1)), cf.LeastSquares(A, b)
        )
    elif kind == "dense":
        path = cf.limiting_flow(cf.Box(np.zeros(60), 0.01), cf.LeastSquares(A, b), -np.ones(60))
    else:
        A = sparse.random_array((40, 300), density=0.01, rng=1)
        b = generator.uniform(0.1, 1, 40)
        loss = cf.LeastSquares(A, b) if kind == "sparse" else cf.Huber(A, b, 0.3)
        path = cf.limiting_flow(cf.Orthant(300), loss, -np.ones(300), max_events=20)
    with np.load(file := saved(path)) as arrays:
        assert arrays["dual_rows"].shape[1] == A.shape[0]
        assert ("dual_data" in arrays) == sparse.issparse(A)
    file.seek(0)
    loaded, s = cf.load(file), probes(path)
    assert max(misses(path, s, values(path, s), values(loaded, s)).values()) <= 1
    # The sign of w decides the face.
    assert_array_equal(np.sign(loaded.dual(path.times)), np.sign(path.dual(path.times)))


def test_a_path_that_is_too_rough_gets_a_warning(monkeypatch):
    path = cf.mirror_flow(cf.Entropy(2), PLANE, [0, 0], horizon=1e-3)
    generator, trajectory = np.random.default_rng(0), solution_of(path).trajectory
    monkeypatch.setattr(trajectory, "primal", lambda s: generator.normal(1, 1e-4, (len(s), 2)))
    with pytest.warns(cf.AccuracyWarning, match="path.primal is too rough"):
        saved(path)


def test_a_path_that_load_would_refuse_is_not_written(tmp_path):
    path = KINDS["orthant"][1]()
    path.horizon = path.times[1]
    with pytest.raises(cf.InputError, match=r"cannot be saved.*events"):
        path.save(tmp_path / "path")
    assert not list(tmp_path.iterdir())


def test_the_reader_in_the_manual_needs_only_numpy():
    page = (ROOT / "docs" / "internals" / "file-format.md").read_text(encoding="utf-8")
    names = {"np": np}
    exec(re.search(r"^import json.*?return value \+ drift", page, re.M | re.S)[0], names)
    for kind in ("sparse", "face_ode", "tied"):
        loaded = both(kind)[1]
        for s in probes(loaded)[-40::3]:
            for name in ("dual", "primal"):
                true, found = (
                    getattr(loaded, name)(s),
                    names["read"](io.BytesIO(made(kind)[1]), name, s),
                )
                assert_allclose(found, true.ravel(), atol=1e-12 * np.abs(true).max())


# The files in tests/data were written by the first release that had `save`. Never write them again:
# they are held against closed forms, so that only a fault of `load` can fail these tests.


def test_format_1_of_an_exact_path():
    """The ℓ1 flow of ½‖(x₀, x₁) − (2, −1)‖² + ½3², among five named coordinates."""
    path = cf.load(ROOT / "tests" / "data" / "format-1-exact.npz")
    assert (path.method, path.exact, path.at_rest, path.horizon) == ("exact", True, True, 1.0)
    assert path.events == (
        cf.Event(0.0, (), (), 7.0),
        cf.Event(0.5, ("é",), (), 5.0),
        cf.Event(1.0, (("b", 2),), (), 4.5),
    )
    assert [(each.method, each.outcome) for each in path.attempts] == [("exact", "finished")]
    assert (path.mu, path.least_jump) == (None, 0)
    assert 0 <= path.error_estimate < 1e-9 and 0 < path.error_bound < 1e-4
    s = np.array([0, 0.3, 0.5, 0.9, 1, 1e6])
    slopes = np.array([2, -1, 0, 0, 0])
    assert_allclose(path.dual(s), np.clip(np.outer(s, slopes), -1, 1), atol=1e-15)
    assert_allclose(path.primal(s), slopes * (np.abs(np.outer(s, slopes)) >= 1), atol=1e-15)
    assert_allclose(path.loss(s), [7, 7, 5, 5, 4.5, 4.5])
    assert_allclose(path.excess_loss(s), [2.5, 2.5, 0.5, 0.5, 0, 0])
    legend = path.plot(Figure().subplots(), coordinates=["é", 7]).get_legend()
    assert [text.get_text() for text in legend.get_texts()][:2] == ["é", "7"]


def test_format_1_of_a_smooth_path():
    """Tied weights from 0.1 with ½‖x − (2, 1)‖² and μ = 1: each x = u² grows logistically."""
    path = cf.load(ROOT / "tests" / "data" / "format-1-smooth.npz")
    assert (path.method, path.exact, path.horizon, path.mu) == ("smooth", False, 2.0, 1.0)
    s, b = np.linspace(0, 2, 50), np.array([2, 1])
    x = b / (1 + (100 * b - 1) * np.exp(-4 * np.outer(s, b)))
    assert_allclose(path.primal(s), x, atol=1e-3)
    assert_allclose(path.dual(s), np.log(x) / 4, atol=1e-3)
    assert_allclose(path.u(s), np.sqrt(x), atol=1e-3)
    assert_allclose(path.excess_loss(s), ((x - b) ** 2).sum(axis=1) / 2, atol=1e-3)
    assert all(ax.lines for ax in path.plot(Figure().subplots(2), view="plane"))


def test_format_1_of_groups():
    """The group norm with ½‖x − (3, 4, 1)‖²: a group takes its value when s times its norm is 1."""
    path = cf.load(ROOT / "tests" / "data" / "format-1-groups.npz")
    assert [event.entered for event in path.events] == [(), ("a",), ("b",)]
    assert_allclose(path.times, [0, 0.2, 1], atol=1e-4)
    assert_allclose(path.primal([0.19, 0.21, 2]), [[0, 0, 0], [3, 4, 0], [3, 4, 1]], atol=1e-4)
    assert_allclose(path.dual([0.1, 0.5]), [[0.3, 0.4, 0.1], [0.6, 0.8, 0.5]], atol=1e-4)
    legend = path.plot(Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == ["a", "b"]


def test_format_1_of_a_basis_and_a_drift():
    """[0, 1]⁶ with ½(Σx − 7)² from w = −(1, …, 6): z rises at 7 − k once k entries are 1."""
    path = cf.load(ROOT / "tests" / "data" / "format-1-basis.npz")
    times = np.cumsum([0, *(1 / np.arange(7, 1, -1))])
    assert_allclose(path.times, times)
    assert_allclose(path.dual(times), np.arange(7)[:, None] - np.arange(1, 7), atol=1e-14)
    assert_allclose(path.dual(times[-1] + 10), 16 - np.arange(1, 7))
    assert_array_equal(path.primal(times), np.tri(7, 6, -1))


def test_format_2_of_two_factors():
    """Equal factors from 0.1 with ½‖X − (2, 0)‖² and μ = 1: their product grows logistically."""
    path, s = cf.load(ROOT / "tests" / "data" / "format-2-factors.npz"), np.linspace(0, 3, 30)
    x = 2 / (1 + 199 * np.exp(-4 * s))
    assert_allclose(path.primal(s)[..., 0], np.c_[x, 0 * x], atol=1e-3)
    assert_allclose(path.U(s)[:, 0, 0], np.sqrt(x), atol=1e-3)
    assert_allclose(path.V(s)[:, 0, 0], np.sqrt(x), atol=1e-3)


def test_format_2_of_separated_classes():
    path = cf.load(ROOT / "tests" / "data" / "format-2-separated.npz")
    assert path.separated and (path.horizon, path.at_rest) == (1, False)
    assert_allclose(path.dual(0.25), [0.25])


def test_format_2_of_a_picture():
    """Two pixels whose colours are 3 apart: they part at s = 2 / 3."""
    path = cf.load(ROOT / "tests" / "data" / "format-2-picture.npz")
    colours = [[[0.5, 1, 1]] * 2, [[0, 0, 0], [1, 2, 2]]]
    assert_allclose(path.primal([0.66, 0.67])[:, 0], colours, atol=1e-3)
    assert all(ax.images for ax in path.plot(Figure().subplots(2), times=[0.5, 1]))
