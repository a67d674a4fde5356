import contextlib
import io
import json

import pandas as pd
import pytest
import torch
from PIL import Image

import torch_xbar as xb
from torch_xbar._util import download
from torch_xbar.cli import main
from torch_xbar.studies.paper import EXPERIMENTS
from torch_xbar.studies.paper.vmm import error_currents
from torch_xbar.studies.sweeps import studies
from torch_xbar.studies.sweeps.grid import Point
from torch_xbar.studies.sweeps.studies import VmmProblem, build

QUICK = ("--quick", "--limit", "4", "--calibration", "4")


def forbidden(*args, **options):
    pytest.fail("this should not have been called")


@pytest.fixture(scope="module", autouse=True)
def no_downloads():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(download, "fetch", forbidden)
        yield


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """The folder and the JSON of one quick run."""
    folder = tmp_path_factory.mktemp("paper") / "new"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main(["paper", *QUICK, "--json", "--out", str(folder)]) == 0
    return folder, json.loads(printed.getvalue())


def means(quick, stem, figure, *settings):
    frame = pd.read_json(quick[0] / f"{stem}-quick.jsonl", lines=True, precise_float=True)
    return frame.groupby(list(settings))[figure].mean()


@pytest.mark.long
def test_each_experiment_writes_data_and_a_plot(quick):
    _, report = quick
    assert [experiment["name"] for experiment in report["experiments"]] == list(EXPERIMENTS)
    assert "digits" in report["network"]
    for experiment in report["experiments"]:
        *data, plot = experiment["files"]
        assert data
        for file in data:
            assert len(pd.read_csv(file) if file.endswith(".csv") else xb.read_results(file)) > 1
        with Image.open(plot) as image:
            assert image.convert("L").getextrema() == (0, 255)


@pytest.mark.long
def test_the_experiments_use_the_paper_s_circuit(quick):
    for stem in ("digits", "methods", "ratio", "budget", "resnet-layers", "resnet-ratios"):
        rows = xb.read_results(quick[0] / f"{stem}-quick.jsonl")
        assert {Point.parse(row, xb.Hardware()).hardware for row in rows} == {xb.Hardware.paper()}


@pytest.mark.long
def test_defects_ruin_the_small_network_and_mitigation_rescues_it(quick):
    accuracy = means(quick, "digits", "accuracy", "mitigation", "defects")
    assert accuracy["none", 0.1] < 0.8
    assert min(accuracy["none", 0], accuracy["rs+oc+pm", 0.1]) > 0.93


@pytest.mark.long
def test_only_nonlinear_cells_level_off_as_the_wires_improve(quick):
    bits = means(quick, "wires", "bits", "memristor", "size", "r_wire")
    taox, ohmic = (bits[cell, 32].to_numpy() for cell in ("taox", "ohmic"))
    assert taox[0] - taox[1] < 1 < taox[1] - taox[2]
    assert ohmic[0] - ohmic[1] > 8


@pytest.mark.long
def test_the_methods_add_up(quick):
    bits = means(quick, "methods", "bits", "size", "defects", "mitigation")[32, 0.1]
    assert bits["none"] < bits["rs"] < bits["oc"] < bits["rs+oc+pm"]
    assert means(quick, "budget", "bits", "mitigation", "budget")["oc+pm"].diff().min() > 0.5
    assert means(quick, "taox-vmm", "bits", "memristor.a").diff().max() < -1


@pytest.mark.long
def test_compensation_b_with_pm_estimates_the_error_best(quick):
    frame = pd.read_csv(quick[0] / "compensation-quick.csv")
    left = (frame["actual"] - frame["estimated"]).abs().groupby(frame["mitigation"]).mean()
    assert left["oc+pm"] < left["oc-a+pm"] < left["oc"] < left["oc-a"]


def test_error_currents_are_the_paper_s_equation_on_an_ideal_circuit():
    point = Point.parse(
        {"size": 16, "defects": 0.05, "mitigation": "oc"}, xb.Hardware(r_wire=0, r_in=0, r_out=0)
    )
    layer, calibration, inputs = VmmProblem.draw(point)
    (real,) = build(layer, point, calibration)[0].tiles()
    (ideal,) = xb.convert(layer, point.hardware, mitigation="none").tiles()
    volts = inputs[:32] * point.hardware.v_read / calibration.abs().max()
    for currents in error_currents(point):
        torch.testing.assert_close(
            currents, volts @ (ideal.conductance - real.conductance), rtol=0, atol=1e-9
        )


@pytest.mark.long
def test_a_second_run_measures_nothing_again_and_names_the_stand_in(quick, monkeypatch, capsys):
    monkeypatch.setattr(studies, "convert", forbidden)
    assert main(["paper", "digits", "resnet", *QUICK, "--out", str(quick[0])]) == 0
    assert "digits stands in for ResNet-20" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("wires budgte", "did you mean 'budget'"),
        ("wires --limit 5", "no effect without resnet"),
        ("--quick --checkpoint weights.pt", "no effect with --quick"),
        ("--data .", "no CIFAR-10"),
    ],
)
def test_bad_input_is_refused_before_any_work(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").touch()
    assert main(["paper", *words.split(), "--out", "new"]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()
