import re

import nbformat
import pytest

from tests.support.notebooks import NOTEBOOKS, execute, outputs

each_notebook = pytest.mark.parametrize("file", NOTEBOOKS, ids=lambda file: file.stem)


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


def warnings_in(notebook):
    return [output.text for output in outputs(notebook) if output.get("name") == "stderr"]


def test_all_notebooks_are_found():
    assert len(NOTEBOOKS) >= 6


@each_notebook
def test_it_runs_and_draws_the_saved_figures(file, tmp_path):
    notebook = execute(file, tmp_path)
    assert not [
        text
        for text in warnings_in(notebook)
        if re.search(r"\b(Accuracy|Runtime|User)Warning", text)
    ]
    assert pictures(notebook) == pictures(nbformat.read(file, as_version=4)) > 0
    assert not list(tmp_path.iterdir())


@each_notebook
def test_it_is_saved_small_and_clean(file):
    notebook = nbformat.read(file, as_version=4)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert not any(cell.metadata for cell in notebook.cells)
    assert not warnings_in(notebook)
    assert file.stat().st_size < 250_000
    for output in outputs(notebook):
        text = output.get("text") or output.data.get("text/plain", "")
        assert not re.search(r"(^|\s)/\w+/| at 0x", text)
