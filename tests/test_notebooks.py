"""The notebooks run, in a reduced form that needs no files or network, and their saved outputs are clean."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import torch_xbar as xb

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
DOWNLOADS = re.compile(r"cifar10\(|resnet\d+\(|hf-hub")
LOCAL_PATH = re.compile(r"(?<![\w<./])/[\w.-]+/[\w.-]+|\b[A-Z]:\\")
REDUCED_SETUP = """
import torch
from torch.utils.data import Subset

import torch_xbar as xb

torch.manual_seed(0)
train = xb.data.digits(train=True)
model = xb.models.train(xb.models.ResNet(8), Subset(train, range(256)), epochs=2)
calibration = Subset(train, range(64))
validation = Subset(train, range(64, 128))
test = Subset(xb.data.digits(), range(64))
"""

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def read(path):
    return nbformat.read(path, as_version=4)


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def setup_cells(notebook):
    return [cell for cell in notebook.cells if "setup" in cell.metadata.get("tags", ())]


def check_outputs(notebook):
    outputs = [output for cell in code_cells(notebook) for output in cell.outputs]
    assert outputs
    for output in outputs:
        assert output.output_type != "error", output
        assert output.get("name") != "stderr", output
        data = output.get("data", {})
        assert set(data) <= {"text/plain", "text/html", "image/png"}
        text = output.get("text", "") + data.get("text/plain", "") + data.get("text/html", "")
        assert not LOCAL_PATH.search(text), text
        assert not re.search(r"Warning|[\r\x1b━]", text), text
    for cell in code_cells(notebook):
        if "xb.plots." in cell.source:
            assert any("image/png" in output.get("data", {}) for output in cell.outputs), cell.source
        if "print(" in cell.source:
            assert cell.outputs, cell.source


def test_the_notebooks_are_found():
    assert [len(setup_cells(read(path))) for path in NOTEBOOKS] == [1, 1, 0, 0, 1]


@each_notebook
def test_saved_outputs_come_from_one_clean_run(path):
    notebook = read(path)
    nbformat.validate(notebook)
    counts = [cell.execution_count for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    check_outputs(notebook)
    assert not LOCAL_PATH.search(str([notebook.metadata, *(cell.metadata for cell in notebook.cells)]))
    assert path.stat().st_size < 250_000


@each_notebook
def test_links_lead_somewhere(path):
    prose = "\n".join(cell.source for cell in read(path).cells if cell.cell_type == "markdown")
    for target in re.findall(r"\]\((?!http)([^)#]+)", prose):
        assert (path.parent / target).exists(), target


@pytest.mark.long
@each_notebook
def test_reduced_form_runs(path, tmp_path, monkeypatch):
    notebook = read(path)
    for cell in setup_cells(notebook):
        cell.source = REDUCED_SETUP
    assert not any(DOWNLOADS.search(cell.source) for cell in code_cells(notebook))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    folder = tmp_path / "working"
    folder.mkdir()
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}}).execute()
    check_outputs(notebook)
    assert not any(folder.iterdir())


@pytest.mark.parametrize("root", [None, "copies"])
@pytest.mark.parametrize("path", NOTEBOOKS[:2], ids=lambda path: path.stem)
def test_the_real_setup_finds_its_files_and_keeps_the_splits_apart(path, root, monkeypatch):
    monkeypatch.setenv("TORCH_XBAR_DATA", root or "")
    monkeypatch.setattr(xb.data, "cifar10", lambda root=None, train=False: (root, train))
    monkeypatch.setattr(xb.models, "resnet20", lambda checkpoint=None: checkpoint)
    names = {}
    exec(setup_cells(read(path))[0].source, names)
    assert names["model"] == (root and Path(root, "resnet20-12fca82f.th"))
    assert names["test"].dataset == (root, False)
    assert names["calibration"].dataset == (root, True)
    if "validation" in names:
        assert names["validation"].dataset == (root, True)
        assert set(names["validation"].indices).isdisjoint(names["calibration"].indices)
