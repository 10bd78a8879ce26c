"""Run the notebooks' cells, and the examples in the manual. In this process they reuse the other tests' kernels."""

import re
import shlex
import shutil
import sys
import warnings
from pathlib import Path

import nbformat
import pytest

import mgljax as mj
from mgljax.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MGLJAX_QUICK", "1")
    monkeypatch.setattr(warnings, "showwarning", warnings.showwarning)
    mj.datasets.danish().drop(columns="year").to_csv("claims.csv", index=False)
    shutil.copytree(ROOT / "docs" / "examples", "docs/examples")


def run_blocks(path, blocks, shared_file):
    if "datasets.earthquake()" in "".join(blocks):
        shared_file("earth-model.csv")
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks):
        exec(compile(block, f"{path.name}, block {number}", "exec"), namespace)


@pytest.mark.filterwarnings("ignore::mgljax.FitWarning")
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, shared_file):
    notebook = nbformat.read(path, 4)
    nbformat.validate(notebook)
    run_blocks(path, [cell.source for cell in notebook.cells if cell.cell_type == "code"], shared_file)
    assert sys.modules["matplotlib.pyplot"].get_fignums()


@pytest.mark.filterwarnings("ignore::mgljax.FitWarning")
@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_page(path, shared_file, monkeypatch):
    text = path.read_text()
    run_blocks(path, re.findall(r"```python\n(.*?)```", text, re.DOTALL), shared_file)
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for command in re.findall(r"^mgljax .*", block.replace("\\\n", ""), re.MULTILINE):
            monkeypatch.setattr(sys, "argv", shlex.split(command, comments=True))
            with pytest.raises(SystemExit, match=r"^0$"):
                main()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (path.parent / target).exists()


def test_the_api_reference_is_current():
    import make_reference

    assert make_reference.TARGET.read_text() == make_reference.reference()
