"""The `device` command, from a lab's files to a hardware file."""

import gzip
import json

import numpy as np
import pytest
import scipy.io

import torch_xbar as xb
from torch_xbar.cli import main

VOLTS = np.r_[np.linspace(0, 0.5, 21), np.linspace(0.5, 0, 21)]
AMPERES = VOLTS * np.repeat([1.25e-4, 1.25e-5], 21)
SWEEP = np.c_[VOLTS, AMPERES]
STATES = [1.25e-5, 1.25e-4]


@pytest.fixture
def device(tmp_path, monkeypatch, capsys):
    """Runs the command, and returns its JSON, or else its error."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        code, printed = main(["device", *map(str, args), "--json"]), capsys.readouterr()
        return printed.err if code else json.loads(printed.out)

    return run


def text(rows, header="", delimiter=",", form="{:.9g}"):
    return header + "".join(delimiter.join(map(form.format, row)) + "\n" for row in rows)


def write(name, content):
    with open(name, "wb") as file:
        file.write(content if isinstance(content, bytes) else content.encode())
    return name


def states(result):
    return xb.Hardware.from_dict(result["hardware"]).memristor.states(0.2)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (text(SWEEP, delimiter=" "), []),
        (text(SWEEP, "Voltage (V),Current (A)\n"), []),
        (text(SWEEP * [1e3, 1e6], "V/mV\tI/µA\n", "\t"), []),
        (text(SWEEP * [1, 1e3], "V,Current [mA] ch1\n"), []),
        (text(SWEEP * [1e3, 1e3], "voltage_mV_set,current_mA_avg\n"), []),
        (text(SWEEP[:, ::-1] * [1e3, 1], "I_mA,V1\n"), []),
        (text(SWEEP * [1, 1e6], "Sweep 3, 25 C\n\nV,I\n(V),(uA)\n") + "End of data\n", []),
        (text(SWEEP, "# volts amperes\n", " "), []),
        (text(SWEEP * [1, 1e6], "U [V];I [uA]\n", ";").replace(".", ","), []),
        (text(np.c_[np.arange(42), np.arange(42) / 9, SWEEP], ",time,voltage,current\n"), []),
        ("DataName,V1,I1\n" + "".join(f"DataValue,{v:g},{i:g}\n" for v, i in SWEEP), []),
        ("V I\n" + "".join(f"{v * 1e3:g} mV {i * 1e6:g} uA\n" for v, i in SWEEP), []),
        (text(SWEEP * [1e3, 1e6], "V,I\n"), ["--unit", "mV,uA"]),
        (text(np.c_[AMPERES * 1e6, VOLTS, VOLTS]), ["--columns", "amperes(uA),_,volts"]),
        (text(np.c_[SWEEP, -AMPERES], "V,I1,I2\n"), ["--columns", "amperes=I1"]),
        (text(SWEEP, "a,b\n"), ["--columns", "volts=a,amperes=2"]),
        (text(SWEEP, "V,I\n").encode("utf-16"), []),
        (gzip.compress(text(SWEEP).encode()), []),
    ],
    ids=lambda value: "",
)
def test_a_sweep_is_read_as_instruments_and_people_save_it(device, content, options):
    assert states(device(write("sweep.csv", content), *options)) == pytest.approx(STATES, rel=1e-5)


def test_workbooks_and_array_files_are_read_too(device):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("IV")
    for row in [["Cell 7"], [None, "Voltage (V)", "Current (uA)"], *([None, v, i * 1e6] for v, i in SWEEP)]:
        sheet.append(row)
    book.save("sweep.xlsx")
    np.save("sweep.npy", SWEEP)
    scipy.io.savemat("sweep.mat", {"V": VOLTS, "I": AMPERES, "temperature": 300})
    assert "name the one to read with --variable" in device("sweep.xlsx")
    for args in (["sweep.xlsx", "--variable", "IV"], ["sweep.npy"], ["sweep.mat"]):
        assert states(device(*args)) == pytest.approx(STATES, rel=1e-5)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("just words\n", [], "no table of numbers"),
        (text(np.c_[SWEEP, VOLTS]), [], "cannot tell what its columns hold"),
        (text(SWEEP[:, ::-1]), [], "cannot tell what its columns hold"),
        (text(SWEEP * [1, 1e6], "V,I\n"), [], "give the unit with --unit"),
        (text(np.c_[VOLTS, SWEEP], "Time,AV,AI\n"), [], "it has only seconds; name them with --columns"),
        (text(SWEEP, "V,I (kohm)\n"), [], "not a unit of current"),
        (text(np.c_[SWEEP, AMPERES], "V,I1,I2\n"), [], "I1 and I2 could be the amperes"),
        (text(SWEEP, "V,I (mA)\n"), ["--columns", "volts,amperes(uA)"], "another unit"),
        (text(SWEEP, "V,I\n"), ["--columns", "volts=Vtop"], "fits no file"),
        (text(SWEEP, "V,I\n"), ["--columns", "volts,ampers"], "did you mean 'amperes'"),
        (text(SWEEP, "V,I\n").replace("0.075,", "0.075,1,"), [], "line 5: 3 values"),
        (text(SWEEP, "V,I\n").replace("0.075,", "O.075,"), [], "line 5: 'O.075' is not a number"),
        (text(SWEEP, "V,I\n").replace("\n0,0\n", "\n(0),0\n", 1), [], "line 2: this looks like a reading"),
        (text(SWEEP, "V,I\n"), ["--stuck-above", "1mS"], "no effect"),
        (text(SWEEP, "V,I\n"), ["--out", "lab.yaml"], "must end in .toml or .json"),
        (text(SWEEP, "V,I\n"), ["--set", "memristor=ohmic"], "would replace"),
        (text(SWEEP, "V,I\n"), ["--hardware", "default"], "measure the rest of that range"),
        (gzip.compress(text(SWEEP).encode())[:-9], [], "cannot be read"),
    ],
    ids=lambda value: "",
)
def test_a_bad_file_names_the_cause(device, content, options, message):
    error = device(write("sweep.csv", content), *options)
    assert message in error and error.count("\n") == 1


def test_all_four_kinds_make_one_hardware_file_and_its_picture(device, tmp_path):
    rng, true = np.random.default_rng(0), xb.Hardware(r_wire=5, r_in=40, r_out=20)
    cells, volts = rng.uniform(2e-5, 1.2e-4, (10, 8)), rng.uniform(-0.25, 0.25, (30, 10))
    write("G.csv", text(np.c_[np.arange(10), cells * 1e6], "," + ",".join(map(str, range(8))) + "\n"))
    write("run-volts.txt", text(volts, delimiter=" "))
    np.save("run-currents.npy", xb.solve(cells, volts, true).numpy())
    write("low.txt", text(rng.normal(20, 1, (200, 1))))
    write("high.csv", text(1e3 / rng.normal(100, 2, (200, 1)), "R (kohm)\n"))
    write("middle.csv", text(np.c_[[50] * 200, rng.normal(50, 1.5, 200)], "target (uS),measured (uS)\n"))
    initial = np.tile(rng.uniform(15, 110, 400), 2)
    later = np.c_[np.repeat([1, 60], 400), initial, initial * np.repeat([0.99, 0.95], 400)]
    write("later.csv", text(later, "time (min),G0 (uS),G (uS)\n"))
    files = ["conductance(uS)=G.csv", "run-volts.txt", "run-currents.npy", "20uS=low.txt", "10kohm=high.csv"]
    files += ["middle.csv", "later.csv", write("sweep.txt", text(SWEEP))]
    result = device(*files, "--set", "adc_bits=8", "--out", "lab.toml", "--plot", "fit.png")
    assert isinstance(result, dict), result
    lab = xb.Hardware.load("lab.toml")
    assert lab.to_dict() == result["hardware"] and (lab.adc_bits, lab.tile) == (8, (10, 8))
    assert (lab.r_wire, lab.r_in, lab.r_out, lab.r_on, lab.r_off) == pytest.approx(
        (5, 40, 20, 1e4, 5e4), rel=1e-3
    )
    assert lab.write_noise.sigma == pytest.approx([1e-6, 1.5e-6, 2e-6], rel=0.15)
    assert lab.drift.seconds == (60, 3600)
    assert lab.drift.shift[1] == pytest.approx(-0.05 * np.array(lab.drift.conductance), rel=0.01)
    assert result["fit"]["error"] < 1e-3 * result["fit"]["ideal_error"]
    assert (tmp_path / "fit.png").stat().st_size > 50_000
    assert "also need amperes=FILE" in device(*files[:2])
    assert "leave no range" in device(
        "sweep.txt", "200uS=" + write("a.txt", "199\n201\n" * 9), "300uS=" + write("b.txt", "299\n301\n" * 9)
    )


@pytest.mark.long
def test_a_labs_files_need_no_editing(device, real_data):
    lab = real_data / "lab"
    assert len(states(device(lab / "iv-sweep.txt"))) == 2
    assert device(*sorted(lab.glob("vmm-*.txt")))["fit"]["error"] < 12.5e-6
    drift = device(lab / "relaxation.tsv.gz", "--columns", "_,seconds,_,conductance,initial,_,_")["hardware"][
        "drift"
    ]
    assert drift["seconds"] == pytest.approx([0.01, 0.1, 1, 3.44, 1e5], rel=0.01)
