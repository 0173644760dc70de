from dataclasses import replace

import pytest

from tests.sweeps import curved


# Indices 0 and 5 draw the same kinds of set as 2 and 3.
@pytest.mark.first(4)
@pytest.mark.parametrize("index", [1, 2, 3, 4, 0, 5])
def test_two_methods_agree(index):
    problem = curved.draw(0, index)
    assert curved.compare(problem).agrees, problem


def test_a_wrong_path_is_reported(monkeypatch, capsys):
    def shifted(problem, first, times):
        path = replace(problem, w0=1.01 * problem.w0).solve()
        return "shifted", path, 0.0

    monkeypatch.setattr(curved, "second_opinion", shifted)
    assert curved.main(["--count", "1"]) == 1
    assert "cf.limiting_flow(cf.PSDCone" in capsys.readouterr().out
