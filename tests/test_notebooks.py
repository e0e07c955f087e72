import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"


def test_quickstart():
    command = [sys.executable, FOLDER / "quickstart.py"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "1024 of 1024" in output and "36.9325" in output and "SUCCESS" in output


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_is_stored_with_its_pictures(path):
    nbclient, nbformat = map(pytest.importorskip, ("nbclient", "nbformat"))
    assert "image/png" in path.read_text(encoding="utf-8")
    nbclient.execute(nbformat.read(path, 4), timeout=900)
