import subprocess
import sys
from pathlib import Path

import pytest

from docs.render_notebooks import rendered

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


def test_the_manual_shows_the_notebooks_as_they_are_stored():
    """If not, run `python docs/render_notebooks.py`."""
    pages = {path.name: path.read_bytes() for path in (FOLDER.parent / "docs/notebooks").iterdir()}
    assert pages == rendered()
