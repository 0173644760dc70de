"""Run the notebooks. ``python -m tests.support.notebooks [FILE ...]`` also saves their outputs."""

import base64
import io
import os
import pathlib
import sys
import tempfile

import nbformat
import numpy as np
from nbclient import NotebookClient
from PIL import Image
from scipy.spatial import KDTree

import convexflow

NOTEBOOKS = sorted((pathlib.Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


def execute(file, directory):
    """Run a notebook in a fresh kernel, in `directory`, on the convexflow that is imported here."""
    notebook = nbformat.read(file, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["PYTHONPATH"] = str(pathlib.Path(convexflow.__file__).parents[1])
    client = NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True)
    return client.execute(env=environment, cwd=str(directory))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def _shrink(png):
    """Store a picture in its 256 commonest colours, which takes a third of the room."""
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB"))
    codes = pixels.reshape(-1, 3) @ [256**2, 256, 1]
    _, first, places, counts = np.unique(codes, True, True, True)
    colours = pixels.reshape(-1, 3)[first]
    palette = colours[np.argsort(-counts)[:256]]
    nearest = KDTree(palette).query(colours)[1].astype(np.uint8)
    picture, buffer = Image.fromarray(nearest[places].reshape(pixels.shape[:2])), io.BytesIO()
    picture.putpalette(palette.tobytes())
    picture.save(buffer, "PNG", optimize=True)
    return base64.b64encode(buffer.getvalue()).decode()


def refresh(file):
    with tempfile.TemporaryDirectory() as directory:
        notebook = execute(file, directory)
    notebook.metadata.language_info = {"name": "python"}
    for output in outputs(notebook):
        if "image/png" in output.get("data", {}):
            output.data["image/png"] = _shrink(output.data["image/png"])
    nbformat.write(notebook, file)


if __name__ == "__main__":
    for name in sys.argv[1:] or NOTEBOOKS:
        refresh(name)
