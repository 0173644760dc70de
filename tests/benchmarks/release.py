"""The first release as a peer. It is taken from the git history, and runs in its own process."""

import io
import os
import pickle
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from threadpoolctl import threadpool_info

COMMIT = "fb22e1d"
ROOT = Path(__file__).parents[2]
SCRIPT = """
import os, pickle, sys, convexflow
from tests.benchmarks.harness import timed
assert os.path.samefile(convexflow.__path__[0], "convexflow")
function = pickle.load(sys.stdin.buffer)
pickle.dump(timed(function), sys.stdout.buffer)
"""


def timed_in_release(function):
    """Return `timed` for a function that pickle can name, or None where there is no history."""
    command = ["git", "archive", "--format=zip", COMMIT, "convexflow"]
    try:
        archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return None
    threads = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
    settings = {**os.environ, "OPENBLAS_NUM_THREADS": str(threads)}
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        settings["PYTHONPATH"] = os.pathsep.join([folder, str(ROOT)])
        answer = subprocess.check_output(
            [sys.executable, "-c", SCRIPT], input=pickle.dumps(function), cwd=folder, env=settings
        )
    return pickle.loads(answer)
