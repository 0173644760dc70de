import os
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

from convexflow.__main__ import main
from convexflow.experiments import figures, setups


def test_the_command_writes_a_figure_and_a_table_for_each_experiment(tmp_path):
    # A backend that needs a screen, and a console that knows only ASCII.
    environment = os.environ | {"MPLBACKEND": "TkAgg", "PYTHONIOENCODING": "ascii"}
    environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
    strict = ["-W", "error::UserWarning", "-W", "ignore::DeprecationWarning"]
    command = [sys.executable, *strict, "-m", "convexflow"]
    result = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    )
    files = sorted((tmp_path / "figures").iterdir())
    assert [file.name for file in files] == ["l1.png", "orthant.png", "psd.png", "simplex.png"]
    assert all(imread(file).std() > 0.05 for file in files)
    assert result.stdout.count("entered") == 4


def test_all_adds_the_figures_of_the_paper(tmp_path, monkeypatch, capsys):
    saved = {}
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig", lambda f, to, dpi: saved.update({to: f})
    )
    monkeypatch.setattr(figures, "_COMPARISON_HORIZON", 0.1)
    assert main(["--out", str(tmp_path), "--seed", "3", "--all"]) == 0
    panels = {file.stem: len(figure.axes) for file, figure in saved.items()}
    for name in ("orthant", "psd", "simplex"):
        assert (panels[f"{name}_primal"], panels[f"{name}_dual"]) == (3, 2)
    assert panels["factorization"] == 8
    assert f"{setups.orthant(3).limit.times[1]:.6g}" in capsys.readouterr().out


@pytest.mark.parametrize("setup", [*setups.PAPER, setups.l1_recovery])
def test_the_smooth_flows_tend_to_the_limit_that_they_are_drawn_with(setup):
    experiment = setup(0)
    s = np.linspace(0, experiment.limit.times[-1], 50)
    far, near = (
        np.abs(flow.dual(s) - experiment.limit.dual(s)).max()
        for flow in figures.smooth_flows(experiment).values()
    )
    assert near < far / 3 < 0.05


def test_matrix_measurements_are_goe():
    A = setups.matrix_loss(0, d=2, n=20_000).A
    np.testing.assert_allclose((A**2).sum(axis=0), [1, 0.5, 0.5, 1], rtol=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--seed", "-1"], "--seed: must be a whole number"),
        (["--seed", "x"], "--seed: must be a whole number"),
        (["--out", "file"], "--out: cannot write to file: it is not a directory"),
        (["--out", "file/inside"], "--out: cannot write to"),
        (["--fast"], "unrecognized arguments"),
    ],
)
def test_bad_flags_are_named(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err


def test_a_figure_that_cannot_be_written_is_an_error(tmp_path, capsys):
    (tmp_path / "orthant.png").mkdir()
    assert main(["--out", str(tmp_path)]) == 1
    assert "orthant.png" in capsys.readouterr().err
