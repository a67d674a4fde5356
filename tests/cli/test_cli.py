import argparse
import io
import json
import os
import pickle
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch
from torch import nn

import torch_xbar as xb
from torch_xbar._util import download
from torch_xbar.cli import build_parser, main, options
from torch_xbar.cli.commands import chip as chip_commands
from torch_xbar.cli.inputs import chips

NETS = """
import torch
from torch import nn

def build():
    print("building")
    return nn.Sequential(nn.Conv2d(3, 4, 4, stride=4), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10))

def chatty():
    model = build()
    model.register_forward_hook(lambda *_: print("running"))
    return model

def broken():
    raise KeyError("width")

def number():
    return 3

def for_mnist():
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 10))

def with_nan():
    model = build()
    model[3].weight.data[0, 0] = torch.nan
    return model

def zero():
    layer = nn.Linear(32, 2)
    nn.init.zeros_(layer.weight)
    return layer
"""
TINY = "--model cli_nets:build --data cifar"
MATRIX = "convert --weights w.npy --export out"


def tiny_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(3, 4, 4, stride=4), nn.ReLU(), nn.Flatten(), nn.Linear(256, 10)).eval()


def write_batch(path, count, seed):
    """Random images, labelled as the tiny model sees them, so that its float accuracy is 100%."""
    path.parent.mkdir(exist_ok=True)
    pixels = np.random.default_rng(seed).integers(0, 256, (count, 3072), dtype=np.uint8)
    path.write_bytes(pickle.dumps({"data": pixels, "labels": [0] * count}))
    images = xb.data.cifar10(path.parent, train=path.name != "test_batch")
    labels = tiny_model()(torch.stack([images[i][0] for i in range(count)])).argmax(1).tolist()
    path.write_bytes(pickle.dumps({"data": pixels, "labels": labels}))


@pytest.fixture(autouse=True)
def downloads(tmp_path, monkeypatch):
    """A working folder with small inputs, empty caches and no network. Lists the URLs asked for."""
    asked = []

    def offline(url, start):
        asked.append(url)
        raise OSError("the network is unreachable")

    monkeypatch.setattr(download, "request", offline)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(torch.hub, "get_dir", lambda: str(tmp_path / "hub"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.chdir(tmp_path)
    Path("cli_nets.py").write_text(NETS)
    write_batch(Path("cifar/test_batch"), 40, seed=1)
    write_batch(Path("cifar/data_batch_1"), 24, seed=2)
    np.save("w.npy", np.random.default_rng(0).normal(size=(4, 6)))
    Path("map.csv").write_text("row,col,state\n0,1,ON\n2,3,OFF\n")
    yield asked
    sys.modules.pop("cli_nets", None)


def stuck_cells(file):
    tile = np.load(file)
    return {(row, col): tile["conductance"][row, col] for row, col in np.argwhere(tile["stuck"]).tolist()}


def test_evaluate_gives_the_python_api_s_numbers(run):
    result = run(
        f"evaluate {TINY} --defects 30% --on-fraction 0.9 --mitigation none,OC+rs --mitigation pm "
        "--budget 5% --set tile=64x8 --seed 3 --limit 32 --calibration 16 --batch-size 7 --exclude 0 --json"
    ).json
    test = torch.utils.data.Subset(xb.data.cifar10("cifar"), range(32))
    calibration = torch.utils.data.Subset(xb.data.cifar10("cifar", train=True), range(16))
    assert result["float"] == {"accuracy": 1.0, "correct": 32}
    assert [row["mitigation"] for row in result["rows"]] == ["none", "rs+oc", "pm"]
    for row in result["rows"]:
        chip = xb.convert(
            tiny_model(),
            xb.Hardware(tile=(64, 8)),
            defects=xb.Defects(0.3, 0.9),
            mitigation=xb.Mitigation.parse(row["mitigation"], 0.05),
            calibration=calibration,
            seed=3,
            exclude="0",
        )
        assert row["accuracy"] == xb.evaluate(chip, test).accuracy
        assert row["loss_points"] == pytest.approx(100 * (1 - row["accuracy"]))
        assert row["digital_share"] == xb.summary(chip).digital_share
    assert result["rows"][0]["loss_points"] > 0


def test_evaluate_shows_float_beside_each_default_mitigation(run):
    rows = [line.split() for line in run(f"evaluate {TINY}").out.splitlines()[-2:]]
    assert [(row[0], row[2]) for row in rows] == [("none", "100.00%"), ("rs+oc+pm", "100.00%")]


def test_a_checkpoint_replaces_a_factory_s_weights(run):
    state = tiny_model().state_dict()
    torch.save({key: -value if key.startswith("3") else value for key, value in state.items()}, "negated.pt")
    assert run(f"evaluate {TINY} --checkpoint negated.pt --json").json["float"]["correct"] == 0


def test_calibration_takes_the_first_training_images(run, monkeypatch):
    seen = []

    def convert(*args, **settings):
        seen.append(settings["calibration"])
        return xb.convert(*args, **settings)

    monkeypatch.setattr(chips, "convert", convert)
    run(f"profile {TINY} --calibration 5")
    run(f"profile {TINY} --calibration 0")
    training = xb.data.cifar10("cifar", train=True)
    assert len(seen[0]) == 5 and all(torch.equal(seen[0][i][0], training[i][0]) for i in range(5))
    assert seen[1] is None


def test_without_a_training_split_it_warns_and_goes_on(run):
    Path("cifar/data_batch_1").unlink()
    result = run(f"evaluate {TINY} --json")
    assert result.json["settings"]["calibration"] == 0
    assert result.err.splitlines()[1].startswith("torch-xbar: warning: going on uncalibrated")


def test_json_is_strict_and_alone(run):
    assert run("profile --model cli_nets:chatty --data cifar --json").json["rows"][1]["bits"] > 6
    exact = run("profile --model cli_nets:zero --data cifar --defects 0 --json").json
    assert exact["rows"][0]["bits"] is None


def test_summary_measures_power_only_with_data(run, downloads):
    assert run("summary --model cli_nets:build --json").json["rows"][0]["read_power"] is None
    assert run(f"summary {TINY} --limit 2 --json").json["rows"][0]["read_power"] > 0
    assert not downloads


def test_a_saved_chip_serves_every_command(run):
    design = "--defects 0.4 --seed 2 --mitigation rs"
    assert run(f"convert {TINY} {design} --save chip.st").code == 0
    for command in ("evaluate", "profile", "summary"):
        fresh, saved = (run(f"{command} {TINY} {way} --json").json for way in (design, "--chip chip.st"))
        assert saved["rows"] == fresh["rows"]
    assert run("convert --model cli_nets:build --chip chip.st --export out --export-format mat").code == 0
    assert scipy.io.loadmat("out/0.tile0.mat")["stuck"].sum() == round(0.4 * 48 * 4)


def test_a_saved_resnet_needs_no_checkpoint(run, downloads):
    model = xb.models.resnet20(pretrained=False)
    xb.save(xb.convert(model, defects=0.3, mitigation="none", exclude="layer*"), "chip.st")
    result = run("evaluate --chip chip.st --data cifar --json").json
    assert result["float"]["correct"] == xb.evaluate(model, xb.data.cifar10("cifar")).correct
    assert not downloads


def test_one_matrix_and_one_map_give_programming_files(run, downloads):
    result = run(f"{MATRIX} --defects map.csv --save out/chip.st")
    assert (result.code, result.err, downloads) == (0, "", [])
    assert stuck_cells("out/layer.tile0.npz") == {(0, 1): 1 / 15e3, (2, 3): 1 / 300e3}
    chip = xb.load(nn.Linear(6, 4, bias=False), "out/chip.st")
    x = torch.rand(50, 6, dtype=torch.float64)
    assert xb.bit_accuracy(x @ torch.from_numpy(np.load("w.npy")).T, chip(x)) > 10


def test_exporting_for_the_default_random_defects_warns(run):
    assert "random defects" in run(MATRIX).err


def test_file_options_reach_the_reader(run):
    Path("a=b.csv").write_text("1;2;47,5\n3;1;20,0\n")
    line = f"{MATRIX} --defects a=b.csv --index-base 1 --unit kohm --layout list --decimal ,"
    assert run(line).code == 0
    assert stuck_cells("out/layer.tile0.npz") == pytest.approx({(0, 1): 1 / 47.5e3, (2, 0): 1 / 20e3})


def test_a_scan_finds_the_cells_that_did_not_move(run):
    low, high = np.full((6, 4), 4.0), np.full((6, 4), 66.0)
    low[1, 2] = high[1, 2] = 30
    high[5, 0] = 26
    np.savez("scan.npz", low=low, high=high)
    scan = "--scan scan.npz scan.npz --variable low,high --unit uS"
    assert run(f"{MATRIX} {scan}").code == 0
    assert stuck_cells("out/layer.tile0.npz") == pytest.approx({(1, 2): 30e-6})
    assert run(f"summary --weights w.npy {scan} --scan-tolerance 0.5 --json").json["rows"][0]["stuck"] == 2


def test_defects_can_be_aimed(run):
    def stuck(words):
        return [row["stuck"] for row in run(f"summary --model cli_nets:build {words} --json").json["rows"]]

    Path("maps").mkdir()
    Path("maps/3.tile1.csv").write_text(Path("map.csv").read_text())
    assert stuck("--defects 0=map.csv") == [2, 0]
    assert stuck("--defects 0=25%") == [48, 0]
    assert stuck("--defects 3.tile1=map.csv --defects 0.5") == [96, 2]
    assert stuck("--defects maps --defects 3.tile0=map.csv") == [0, 4]
    assert run(f"{MATRIX} --set tile=3x4 --defects layer.tile1=map.csv").code == 0
    assert [len(stuck_cells(f"out/layer.tile{tile}.npz")) for tile in (0, 1)] == [0, 2]


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--set tile=none --set adc_bits=8", xb.Hardware(tile=None, adc_bits=8)),
        ("--set r_on=1e6 --set r_off=1e7", xb.Hardware(r_on=1e6, r_off=1e7)),
        ("--set memristor.v0=0.3 --set memristor.kind=sinh", xb.Hardware(memristor=xb.Sinh(0.3))),
        ("--set transistor=default", xb.Hardware(transistor=xb.Transistor())),
        ("--hardware paper --set memristor.a=4e-7", xb.Hardware.paper(memristor=xb.TaOx(a=4e-7))),
        ("--hardware paper --set memristor=ohmic --set transistor=none", xb.Hardware(tile=None)),
        ("--hardware lab.toml --set tile=32×16", xb.Hardware(r_wire=3, tile=(32, 16))),
    ],
)
def test_hardware_settings(words, expected):
    xb.Hardware(r_wire=3).save("lab.toml")
    assert options.resolve_hardware(build_parser().parse_args(["summary", *words.split()])) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaluate --set r_wire=-1", "r_wire must be at least 0"),
        ("evaluate --set r_on=1e6", "must be below r_off"),
        ("evaluate --set r_wrie=1", "did you mean 'r_wire'"),
        ("evaluate --set tile=64", "64x64"),
        ("evaluate --set adc_bits", "KEY=VALUE"),
        ("evaluate --set r_in=1 --set r_in=2", "r_in twice"),
        ("evaluate --set memristor.a=1e-7", "no ohmic constant"),
        ("evaluate --set transistor=none --set transistor.gain=1", "no effect"),
        ("evaluate --hardware papre", "did you mean 'paper'"),
        ("evaluate --hardware lab.toml", "lab.toml: No such file"),
        ("evaluate --defects 1.5", "from 0 to 1"),
        ("evaluate --defects -0.1", "from 0 to 1"),
        ("evaluate --defects nan", "from 0 to 1"),
        ("evaluate --defects mpa.csv", "neither a rate nor a file"),
        ("evaluate --defects 0.1 --defects 0.2", "twice"),
        ("evaluate --defects a.tile0=0.1", "whole layer"),
        ("evaluate --defects map.csv --defects 0.1", "needs its place"),
        ("evaluate --defects map.csv --on-fraction 1", "--on-fraction has no effect"),
        ("evaluate --unit kohm", "--unit has no effect"),
        ("evaluate --scan-tolerance 0.1", "--scan-tolerance has no effect"),
        ("evaluate --mitigation rs+co", "unknown mitigation 'co'"),
        ("evaluate --mitigation rs --budget 0.2", "--budget has no effect"),
        ("evaluate --model resnet21", "unknown model"),
        ("evaluate --model mobilenet_v3_smal", "did you mean 'mobilenet_v3_small'"),
        ("evaluate --model fasterrcnn_resnet50_fpn", "unknown model"),
        ("evaluate --image-size 0", "at least 1"),
        ("evaluate --image-size 8x8x8", "whole number"),
        ("evaluate --mean 0.5 0.5", "or three"),
        ("evaluate --mean 127", "divide pixel values by 255"),
        ("evaluate --mean nan", "from 0 to 1"),
        ("sweep --std 0", "above 0"),
        ("evaluate --classes sortde", "sorted, numbers or a file"),
        ("profile --classes sorted", "unrecognized arguments"),
        ("summary --image-size 64", "--image-size has no effect"),
        ("summary --weights w.npy --dataset cifar100", "--dataset has no effect"),
        ("evaluate --device cuda:99", "not available"),
        ("evaluate --device gpu", "unknown device"),
        ("evaluate --limit 0", "at least 1"),
        ("evaluate --lim 5", "unrecognized arguments"),
        ("evaluate --data ''", "empty"),
        ("evaluate --chip chip.st", "no chip file"),
        ("evaluate --chip chip.st --seed 0", "--seed has no effect"),
        ("profile --chip w.npy --checkpoint c.pt", "--checkpoint has no effect"),
        ("profile --mitigation rs oc", "takes one --mitigation"),
        ("summary --limit 5", "--limit has no effect"),
        ("summary --calibration 5", "--calibration has no effect"),
        ("summary --weights w.npy --model resnet20", "--model has no effect"),
        ("convert", "nothing to write"),
        ("convert --save x --export-format mat", "--export-format has no effect"),
        ("convert --save x --data cifar --calibration 0", "--data has no effect"),
        ("convert --save nowhere/chip.st", "no folder"),
        ("convert --save cifar", "is a folder"),
        ("convert --export cifar", "not an empty folder"),
        ("convert --export w.npy/out", "no folder"),
        ("convert --weights w.npy --save w.npy", "overwrite"),
    ],
)
def test_bad_settings_are_refused_before_anything_loads(run, downloads, line, cause):
    run(line).assert_one_error(cause)
    assert not downloads


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("evaluate", "--checkpoint"),
        ("evaluate --model cli_nets:build", "--data"),
        ("evaluate --checkpoint map.csv", "truncated, corrupt"),
        ("evaluate --model cli_nets:build --data cut", "truncated"),
        ("evaluate --model absent:build", "cannot import absent"),
        ("evaluate --model cli_nets.py:build", "package.module:factory"),
        ("evaluate --model cli_nets:biuld", "has no biuld"),
        ("evaluate --model cli_nets:broken", "KeyError: 'width'"),
        ("evaluate --model cli_nets:number", "not a torch.nn.Module"),
        ("evaluate --model cli_nets:with_nan", "3.weight contains NaN"),
        ("evaluate --model cli_nets:for_mnist --data cifar", "cannot run on CIFAR-10"),
        (f"evaluate {TINY} --exclude head", "head"),
        (f"evaluate {TINY} --defects head=map.csv", "unknown converted layer 'head'"),
        (f"evaluate {TINY} --defects map.csv", "0.tile0=FILE"),
        (f"evaluate {TINY} --defects 3=map.csv", "3.tile0=FILE"),
        (f"evaluate {TINY} --chip map.csv", "not a chip file"),
        ("summary --weights map.csv", "not a .npy file"),
        ("summary --weights nan.npy", "NaN or infinity at [0, 1]"),
        ("summary --weights vector.npy", "[outputs, inputs]"),
        ("summary --weights w.npy --defects fc=map.csv", "called 'layer'"),
        ("summary --weights w.npy --defects grid.csv", "the crossbar has 6×4"),
    ],
)
def test_bad_inputs_get_one_message(run, line, cause):
    Path("cut").mkdir()
    Path("cut/test_batch.bin").write_bytes(bytes(5000))
    Path("grid.csv").write_text("ok,on\noff,ok\n")
    np.save("nan.npy", [[1, np.nan]])
    np.save("vector.npy", [1.0, 2.0])
    run(line).assert_one_error(cause)


def fail_with(monkeypatch, error):
    def fail(*args, **settings):
        raise error

    monkeypatch.setattr(chip_commands, "summary", fail)


def test_failures_while_running(run, monkeypatch):
    line = "summary --weights w.npy"
    fail_with(monkeypatch, xb.ConvergenceError("it did not converge;\n  use smaller tiles"))
    assert run(line) == (1, "", "torch-xbar: error: it did not converge; use smaller tiles\n")
    for debugged in (f"--debug {line}", f"{line} --debug"):
        with pytest.raises(xb.ConvergenceError):
            run(debugged)
    fail_with(monkeypatch, KeyError("x"))
    assert run(line) == (1, "", "torch-xbar: error: KeyError: 'x' (--debug shows where)\n")
    fail_with(monkeypatch, KeyboardInterrupt())
    assert run(line) == (130, "", "")


def test_an_ascii_terminal_gets_symbols_spelt_out(monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    monkeypatch.setattr(sys, "stderr", stream)
    assert main(["summary", "--weights", "w.npy"]) == 0
    assert main(["summary", "--set", "r_on=1e6"]) == 1
    assert b"6x4" in stream.buffer.getvalue() and b"300000 ohm" in stream.buffer.getvalue()


def test_a_terminal_gets_progress_bars_on_stderr(run, monkeypatch):
    assert "Programming" not in run("summary --weights w.npy").err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    result = run("summary --weights w.npy --json")
    assert "Programming" in result.err and result.json["rows"]


@pytest.mark.long
def test_the_module_runs_and_is_quiet_on_a_closed_pipe():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "torch_xbar", *MATRIX.split(), "--defects", "map.csv"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, text=True, timeout=120)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, "")
    assert Path("out/manifest.json").exists()


def test_version_and_help(run):
    assert run("--version") == (0, f"torch-xbar {xb.__version__}\n", "")
    assert run("").code == 2
    parser = build_parser()
    (commands,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    texts = [run(f"{name} --help").out.replace("\\\n", " ") for name in ("", *commands.choices)]
    examples = [line for text in texts for line in text.splitlines() if line.startswith("  torch-xbar ")]
    assert len(examples) > 10
    for example in examples:
        assert callable(parser.parse_args(shlex.split(example, comments=True)[1:]).run)


@pytest.mark.long
def test_demo(run, downloads):
    result = run("demo")
    assert (result.code, result.err, downloads) == (0, "", [])
    table = result.out.split("\n\n")[1].splitlines()[2:]
    accuracy = {line.split()[0]: float(line.split()[1].rstrip("%")) for line in table}
    assert len(accuracy) == 8 and accuracy["none"] < 60 and accuracy["rs+oc+pm"] > 95
    assert "layer3.2.conv2" in result.out and "This is not CIFAR-10" in result.out
    assert build_parser().parse_args(result.out.splitlines()[-1].split()[1:]).command == "evaluate"


@pytest.mark.long
def test_the_published_resnet_is_rescued(run, real_data):
    files = shlex.join(["--data", str(real_data), "--checkpoint", str(real_data / "resnet20-12fca82f.th")])
    result = run(f"evaluate {files} --limit 100 --calibration 32 --json").json
    unaided, rescued = result["rows"]
    assert result["float"]["correct"] == 94
    assert unaided["accuracy"] < 0.3 and rescued["loss_points"] <= 2 and rescued["digital_share"] <= 0.1


@pytest.mark.parametrize(("words", "code"), [("--help", 0), ("paper --help", 0), ("evaluate --defcts 1", 2)])
def test_help_and_mistakes_do_not_wait_for_torch(words, code):
    script = "import sys; from torch_xbar.cli import main; print(main(sys.argv[1:]), 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, *words.split()], capture_output=True, text=True)
    assert done.stdout.endswith(f"{code} False\n"), done.stderr


@pytest.mark.parametrize(("flags", "path"), [([], "expansion"), (["--exact"], "solver")])
def test_exact_forces_the_full_solver(flags, path, capsys):
    assert main(["summary", "--model", "helpers:network", "--hardware", "paper", "--json", *flags]) == 0
    assert {row["path"] for row in json.loads(capsys.readouterr().out)["rows"]} == {path}
