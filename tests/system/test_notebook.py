"""The example notebook, as `ucran init` writes it, in a real kernel."""

import re
import subprocess
import sys

import nbclient
import nbformat

from support.needs import ROOT
from support.processes import ucran


def test_the_tour_runs_and_no_step_is_longer_than_five_lines(tmp_path):
    ucran("init", "--examples", tmp_path / "mine")
    assert "left as it is" in ucran("init", "--examples", tmp_path / "mine", expect=2).stderr
    notebook = nbformat.read(tmp_path / "mine/tour.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    steps = [cell.source for cell in cells if not cell.source.startswith("class ")]
    assert max(len(step.splitlines()) for step in steps) <= 5
    cells[0].source += "\nSLOTS, WARMUP, SEEDS = 12, 4, 1"
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": str(tmp_path)}})
    client.execute()
    outputs = [output for cell in cells for output in cell.outputs]
    shown = [output.get("data", {}) for output in outputs]
    assert sum("image/png" in each for each in shown) == 3
    assert any('<progress value="12" max="12">' in each.get("text/html", "") for each in shown)
    assert any("Sticky" in each.get("text/html", "") for each in shown)
    assert "'fallbacks': 0" in shown[-1]["text/plain"]
    assert not [each.text for each in outputs if "fallback" in each.get("text", "")]


def test_the_manuals_python_runs(tmp_path):
    pages = [(ROOT / "docs" / page).read_text() for page in ("tutorials/notebook.md", "python.md")]
    blocks = re.findall(r"```python\n(.*?)```", "".join(pages), re.DOTALL)
    code = re.sub(r"SEEDS = .*", "SEEDS = 6, 2, 1", "".join(blocks))
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "fallback" not in done.stderr
    assert (tmp_path / "delay.pdf").read_bytes().startswith(b"%PDF")
