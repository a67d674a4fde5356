"""From a measured defect map to programming files, and a chip's later life."""

import json

import numpy as np
import pytest
import scipy.io
import torch
from helpers import ALL_METHODS, HW, correlated, linear, only_tile, uniform
from references import error, lu_currents, needs_ngspice, ngspice, sparse_lu
from torch import nn

import torch_xbar as xb


def rebuild(folder, x, currents_of=None):
    """A layer's [vectors, outputs] for [vectors, inputs], from its files with NumPy and SciPy alone."""
    (layer,) = json.loads((folder / "manifest.json").read_text())["layers"]
    hardware = layer["hardware"]
    scale = layer["full_scale"] or np.abs(x).max(1, keepdims=True)
    unit = x / scale
    if hardware["dac_bits"]:
        steps = 2 ** (hardware["dac_bits"] - 1) - 1
        unit = np.round(np.clip(unit, -1, 1) * steps) / steps
    y = np.zeros((len(x), len(layer["bias"])))
    for name in layer["tiles"]:
        tile = scipy.io.loadmat(folder / name) if name.endswith(".mat") else np.load(folder / name)
        inputs = tile["inputs"].ravel()
        volts = np.where(inputs >= 0, unit[:, inputs], 0) * hardware["v_read"]
        if currents_of:
            currents = currents_of(tile["conductance"], volts)
        else:
            currents, _, _ = sparse_lu(
                tile["conductance"], volts, *map(hardware.get, ("r_wire", "r_in", "r_out"))
            )
        if hardware["adc_bits"]:
            low, top = tile["adc_low"], 2 ** hardware["adc_bits"] - 1
            step = (tile["adc_high"] - low) / top
            currents = low + step * np.clip(np.round((currents - low) / step), 0, top)
        if hardware["encoding"] == "differential":
            currents = currents[:, 0::2] - currents[:, 1::2]
        currents = currents + volts @ tile["coefficients"] + tile["constant"]
        y[:, tile["outputs"].ravel()] += tile["gain"] * currents - tile["offset"] * volts.sum(
            1, keepdims=True
        )
    return y * scale / hardware["v_read"] + layer["bias"]


@pytest.mark.parametrize("mitigation", ALL_METHODS)
@pytest.mark.parametrize(
    ("hardware", "calibrated", "file_type"),
    [
        (HW(tile=(9, 4), r_wire=20), False, "npz"),
        (HW(tile=(12, 6), encoding="differential", spare_rows=2, write_noise=0.02), True, "mat"),
        (HW(tile=(12, 6), dac_bits=6, adc_bits=7), True, "npz"),
    ],
)
def test_outputs_follow_from_the_exported_conductances(tmp_path, mitigation, hardware, calibrated, file_type):
    layer, x = nn.Linear(23, 7).double(), uniform(10, 23)
    calibration = uniform(200, 23) if calibrated else None
    chip = xb.convert(layer, hardware, defects=0.2, mitigation=mitigation, calibration=calibration)
    xb.export(chip, tmp_path, format=file_type)
    assert error(chip(x), rebuild(tmp_path, x.numpy())) < 1e-8


def test_a_grouped_convolution_follows_from_its_files(tmp_path):
    layer, x = nn.Conv2d(4, 6, 3, groups=2).double(), uniform(2, 4, 5, 5)
    chip = xb.convert(layer, HW(tile=(8, 2)), defects=0.2, calibration=x)
    xb.export(chip, tmp_path / "new")
    unrolled = nn.functional.unfold(x, 3).mT.flatten(0, 1)
    assert error(chip(x).flatten(2).mT.flatten(0, 1), rebuild(tmp_path / "new", unrolled.numpy())) < 1e-8


@needs_ngspice
def test_a_nonlinear_layer_follows_from_ngspice(tmp_path):
    hardware, x = HW.paper(tile=(9, 4), r_wire=10), uniform(100, 17)
    chip = xb.convert(nn.Linear(17, 5).double(), hardware, defects=0.2, calibration=x)
    xb.export(chip, tmp_path)
    expected = rebuild(tmp_path, x[:2].numpy(), lambda g, v: ngspice(xb.to_spice(g, v, hardware), g.shape[1]))
    assert error(chip(x[:2]), expected) < 1e-7


def test_export_gives_the_target_and_overwrites_nothing(tmp_path):
    layer = linear(9, 4)
    xb.export(xb.convert(layer, HW(write_noise=0.05, weight_scale="tile"), defects=0.2), tmp_path)
    tile = np.load(tmp_path / "layer.tile0.npz")
    assert error(tile["target"], only_tile(xb.convert(layer, defects=0.2)).conductance) == 0
    assert error(tile["conductance"], tile["target"]) > 0.01
    with pytest.raises(FileExistsError, match="not an empty folder"):
        xb.export(xb.convert(layer), tmp_path)


def test_measured_maps_land_on_their_tiles(tmp_path):
    model = nn.Sequential(linear(9, 5), linear(5, 2))
    path = tmp_path / "chip.csv"
    path.write_text("layer,tile,row,col,state\n0,0,0,1,ON\n0,3,4,2,20 uS\n1,0,2,0,OFF\n")
    hardware = HW(tile=(5, 3))
    chip = xb.convert(model, hardware, defects=path)
    found = [
        (layer.name, number, *place.tolist(), float(tile.conductance[tuple(place)]))
        for layer in chip
        for number, tile in enumerate(layer.tiles())
        for place in tile.stuck.nonzero()
    ]
    assert found == [
        ("0", 0, 0, 1, hardware.g_on),
        ("0", 3, 4, 2, pytest.approx(2e-5)),
        ("1", 0, 2, 0, hardware.g_off),
    ]
    with pytest.raises(ValueError, match=r"layer '0'.*chip\.csv.*line 3"):
        xb.convert(model, HW(tile=(3, 3)), defects=path)
    with pytest.raises(ValueError, match="name the layer"):
        xb.convert(model, defects=xb.DefectMap.from_cells([(0, 0, "on")]))


@pytest.mark.parametrize(
    ("mitigation", "hardware"), [("rs+oc+pm", HW()), ("rs+fit", HW(encoding="differential"))]
)
def test_ageing_harms_and_repair_heals(mitigation, hardware):
    layer, x, calibration = linear(64, 16), correlated(200, 64), correlated(1000, 64)
    chip = xb.convert(layer, hardware, defects=0.04, mitigation=mitigation, calibration=calibration)
    before = chip(x)
    aged = xb.age(chip, 0.05, drift=0.03, drift_spread=0.01)
    repaired = xb.repair(aged, calibration=calibration)
    new, old, healed = (only_tile(each) for each in (chip, aged, repaired))

    assert torch.equal(chip(x), before)
    assert int(old.stuck.sum() - new.stuck.sum()) == round(0.05 * new.stuck.numel())
    assert torch.equal(old.conductance[new.stuck], new.conductance[new.stuck])
    assert torch.equal(old.inputs, new.inputs)
    free = ~old.stuck & (new.conductance > 2 * hardware.g_off)
    assert float((old.conductance / new.conductance)[free].mean()) == pytest.approx(0.97, abs=0.003)
    assert torch.equal(healed.stuck, old.stuck)
    assert torch.equal(healed.conductance[old.stuck], old.conductance[old.stuck])
    harmed, rescued = (xb.bit_accuracy(layer(x), each(x)) for each in (aged, repaired))
    assert harmed < xb.bit_accuracy(layer(x), before) - 2
    assert rescued > harmed + 2


def test_ageing_cannot_exceed_the_healthy_cells():
    with pytest.raises(ValueError, match="only 10 cells are healthy"):
        xb.age(xb.convert(linear(5, 4), defects=0.5), 0.6)


def test_summary_counts_what_the_tiles_hold():
    layer, x = nn.Conv2d(3, 5, 3, bias=False).double(), uniform(4, 3, 6, 6)
    hardware = HW(tile=(16, 6), encoding="differential", spare_rows=2, r_wire=10)
    chip = xb.convert(layer, hardware, defects=0.2, calibration=x)
    (row,), tiles = xb.summary(chip, x).rows, list(chip.tiles())
    assert (row.crossbars, row.crossbar, row.weights, row.cells) == (4, (16, 6), 135, (27 + 4) * 10)
    assert (row.stuck, row.digital_macs, row.adc_conversions, row.vectors_per_sample) == (62, 13, 20, 16)
    assert 62 - 26 <= row.uncompensated <= 62 - 13

    # The drivers' currents follow from the first wire segment's drop.
    volts = nn.functional.unfold(x, 3).mT.flatten(0, 1) / x.abs().max() * 0.2
    watts = 0
    for tile in tiles:
        drive = (volts[:, tile.inputs] * (tile.inputs >= 0)).numpy()
        _, word, _ = sparse_lu(tile.conductance, drive, r_wire=10)
        watts += (drive * (drive - word[:, :, 0])).sum(1).mean()
    assert row.read_power == pytest.approx(watts, rel=1e-5)


def test_tiles_alone_explain_an_unmitigated_layer():
    layer, x, hardware = linear(12, 5), uniform(6, 12), HW(r_wire=50)
    chip = xb.convert(layer, hardware, defects=0.2, mitigation="rs")
    tile, low, high = only_tile(chip), float(layer.weight.min()), float(layer.weight.max())
    currents = torch.from_numpy(lu_currents(tile.conductance, x[:, tile.inputs], hardware))
    total = x.sum(1, keepdim=True)
    decoded = (currents - hardware.g_off * total) * (high - low) / (
        hardware.g_on - hardware.g_off
    ) + low * total
    assert error(chip(x), decoded) < 1e-8


def test_each_round_of_drift_is_drawn_afresh():
    chips = [xb.convert(linear(40, 40))]
    for _ in range(2):
        chips.append(xb.age(chips[-1], drift_spread=0.01))
    cells = torch.stack([only_tile(chip).conductance.flatten() for chip in chips])
    assert abs(torch.corrcoef(cells[1:] / cells[:-1])[0, 1]) < 0.15
