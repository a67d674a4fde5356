"""DACs, ADCs, conductance levels and noise."""

import pytest
import torch
from helpers import HW, IDEAL_WIRES, bits, linear, only_tile, uniform
from references import error
from torch import nn

import torch_xbar as xb

pytestmark = pytest.mark.filterwarnings("ignore:.*(clip|no calibration|budget)")


def seen_by_array(chip, x):
    """The volts that go into the array, and the amperes that its ADCs give."""
    seen = []
    handle = chip.array.register_forward_hook(lambda _, args, out: seen.append((args[0], out)), prepend=True)
    chip(x)
    handle.remove()
    return (torch.cat(part, 1) for part in zip(*seen, strict=True))


@pytest.mark.parametrize(
    ("width", "signed", "levels"), [(1, False, 2), (3, False, 8), (3, True, 7), (1, True, 3)]
)
@pytest.mark.parametrize("calibrated", [False, True])
def test_a_dac_has_its_levels(width, signed, levels, calibrated):
    x = uniform(400, 12) if signed else uniform(400, 12).abs()
    chip = xb.convert(linear(12, 3), HW(dac_bits=width), calibration=x if calibrated else None)
    volts, _ = seen_by_array(chip, x * 1.5)
    assert len(volts.unique()) == levels
    assert float(volts.abs().max()) == pytest.approx(0.2)


@pytest.mark.parametrize("width", [1, 4])
def test_an_adc_has_its_levels(width):
    x = uniform(4000, 3)
    _, amperes = seen_by_array(xb.convert(linear(3, 2), HW(adc_bits=width), calibration=x), x * 2)
    assert [len(column.unique()) for column in amperes[0].T] == [2**width] * 2


@pytest.mark.parametrize("hardware", [HW(), HW.paper(), HW(encoding="differential")])
@pytest.mark.parametrize("subtract", ["digital", "analog"])
def test_uncalibrated_adcs_never_clip(hardware, subtract):
    hardware = hardware.replace(subtract=subtract)
    layer, extremes = linear(30, 5), torch.tensor([[1.0], [-1.0]]).double().expand(2, 30)
    exact, rounded = (xb.convert(layer, hardware.replace(adc_bits=width))(extremes) for width in (None, 24))
    assert error(rounded, exact) < 1e-4


@pytest.mark.parametrize("setting", ["dac_bits", "adc_bits"])
def test_each_converter_bit_is_an_output_bit(setting):
    layer, x = linear(32, 8), uniform(500, 32)
    narrow, wide = (bits(layer, x, IDEAL_WIRES.replace(**{setting: n}), calibration=x) for n in (6, 10))
    assert wide - narrow == pytest.approx(4, abs=0.2)


def test_calibrated_adcs_beat_safe_ones():
    layer, x = linear(100, 8), uniform(500, 100)
    assert (
        bits(layer, x, HW(adc_bits=6), calibration=uniform(2000, 100)) > bits(layer, x, HW(adc_bits=6)) + 1.5
    )


@pytest.mark.parametrize(
    "converters",
    [{"dac_bits": 5}, {"adc_bits": 5}, {"dac_bits": 6, "adc_bits": 7}, {"adc_bits": 6, "subtract": "analog"}],
)
@pytest.mark.parametrize("encoding", ["offset", "differential"])
@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.Linear(23, 7), (4, 3, 23)),
        (nn.Conv2d(6, 10, 3, stride=2, padding=1, groups=2, padding_mode="reflect"), (11, 6, 7, 7)),
        (nn.ConvTranspose1d(8, 6, 3, stride=2, groups=2), (8, 9)),
    ],
)
def test_folding_around_the_converters_equals_the_chain(converters, encoding, calibrated, layer, shape):
    x, hardware = uniform(*shape), HW(tile=(11, 4), spare_rows=1, r_wire=9, encoding=encoding, **converters)
    chip = xb.convert(
        layer.double(), hardware, defects=0.2, calibration=[uniform(*shape)] if calibrated else None
    )
    for hook in (None, chip.array.compensation, chip.array.shuffle):
        if hook is not None:
            hook.remove()
        # An input that needs a gradient takes the chain.
        assert error(chip(x), chip(x.clone().requires_grad_())) < 1e-9


def test_nonlinear_cells_never_see_more_than_v_read():
    layer, x = linear(12, 3), uniform(50, 12)
    chip = xb.convert(layer, HW(memristor=xb.Sinh(0.25)), calibration=x)
    volts, _ = seen_by_array(chip, x * 100)
    assert float(volts.abs().max()) == pytest.approx(0.2)
    assert xb.bit_accuracy(layer(x * 100), chip(x * 100)) > 6


def test_levels_are_evenly_spaced():
    hardware = HW(levels=4)
    found = only_tile(xb.convert(linear(30, 30), hardware)).conductance.unique()
    assert error(found, torch.linspace(hardware.g_off, hardware.g_on, 4, dtype=torch.float64)) < 1e-12


def test_write_noise_is_relative_and_seeded():
    layer = linear(100, 100)
    exact, noisy, again, other = (
        only_tile(
            xb.convert(layer, HW(write_noise=noise, weight_scale="tile"), mitigation="none", seed=seed)
        ).conductance
        for noise, seed in ((0, 0), (0.01, 0), (0.01, 0), (0.01, 1))
    )
    assert float((noisy / exact).std()) == pytest.approx(0.01, rel=0.05)
    assert torch.equal(noisy, again)
    assert not torch.equal(noisy, other)


def test_read_noise_matches_a_fluctuation_of_every_cell():
    hardware, x = HW(read_noise=0.05), uniform(1, 20).expand(4000, 20)
    layer = linear(20, 3)
    chip, twin = (xb.convert(layer, hardware, mitigation="none") for _ in range(2))
    volts, amperes = seen_by_array(chip, x)
    cells = only_tile(chip).conductance * (1 + 0.05 * torch.randn(4000, 20, 3))
    assert error(amperes[0].std(0), xb.solve(cells, volts[0, :1])[:, 0].std(0)) < 0.06
    first = twin(x)
    assert not torch.equal(twin(x), first)
    assert torch.equal(xb.convert(layer, hardware, mitigation="none")(x), first)


def test_an_adc_range_stops_at_zero_only_for_unsigned_inputs():
    layer, x = linear(12, 3), uniform(20, 12)
    assert xb.convert(layer, HW(adc_bits=16), calibration=x.abs()).array.adc_low.min() == 0
    assert xb.convert(layer, HW(adc_bits=16), calibration=x).array.adc_low.max() < 0
