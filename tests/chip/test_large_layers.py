"""Large layers keep their state packed, and a conversion that cannot fit in memory is refused."""

import copy
import pickle
import warnings
from unittest import mock

import pytest
import torch
from helpers import HW, assert_near
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors.torch import load_file
from torch import nn

import torch_xbar as xb
from torch_xbar._util import memory
from torch_xbar.chip import footprint
from torch_xbar.mapping import packing, tiling
from torch_xbar.nn.physical import Physical, saving_packed

SMALL = HW(tile=(8, 6))
HARDWARE = [
    SMALL,
    SMALL.replace(adc_bits=8, dac_bits=8, encoding="differential"),
    SMALL.replace(levels=16, write_noise=0.02, fixed_tiles=True),
    SMALL.replace(levels=4, weight_slices=2, read_noise=0.01),
    HW.preset("pcm", tile=(8, 6)),
    HW.paper(),
]
DEFECTS = [0.1, xb.Defects(0.1, stuck_on=1e-4, stuck_off=0, dead_rows=0.1), xb.Defects(0.1, undetected=0.3)]


def converted(layer, hardware=SMALL, *, packed=True, in_pieces=True, **options):
    with (
        mock.patch.object(packing, "PACKED_FROM", 1 if packed else 10**9),
        mock.patch.object(tiling, "_PIECE_CELLS", 90 if in_pieces else 10**9),
        warnings.catch_warnings(action="ignore"),
    ):
        return xb.convert(layer, hardware, **{"defects": 0.1} | options)


def packed_names(chip):
    return {name for module in chip.modules() if isinstance(module, Physical) for name in module.packed()}


@settings(max_examples=30)
@given(
    st.sampled_from(HARDWARE),
    st.sampled_from(DEFECTS),
    st.sampled_from(["none", "rs+oc+pm", "oc-a", "rs+fit+oc"]),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@torch.no_grad()
def test_a_packed_layer_is_the_dense_one_to_float32_and_survives_everything(
    tmp_path_factory, hardware, defects, mitigation, in_pieces
):
    torch.manual_seed(0)
    layer, x, folder = nn.Linear(20, 10), torch.randn(30, 20), tmp_path_factory.mktemp("packed")
    options = {"defects": defects, "mitigation": mitigation, "calibration": x, "in_pieces": in_pieces}
    chip, dense = (converted(layer, hardware, packed=packed, **options) for packed in (True, False))
    assert packed_names(chip) or defects is DEFECTS[2]
    assert_near(chip.effective_weight(), dense.effective_weight(), 1e-5)
    assert torch.equal(chip.stuck_map().nan_to_num(-1), dense.stuck_map().nan_to_num(-1))

    xb.save(chip, folder / "chip")
    twins = [xb.load(layer, folder / "chip"), pickle.loads(pickle.dumps(chip)), copy.deepcopy(chip), dense]
    assert all(packed_names(twin) == packed_names(chip) for twin in twins[:3])
    dense.load_state_dict(copy.deepcopy(chip).state_dict())
    aged = [xb.age(each, 0.05, drift=0.1)(x) for each in (chip, dense)]
    expected = chip(x)
    assert all(torch.equal(twin(x), expected) for twin in twins) and torch.equal(*aged)
    assert xb.summary(chip).rows == xb.summary(dense).rows


@pytest.mark.parametrize("hardware", HARDWARE[:2])
def test_running_saving_and_summing_up_unpack_nothing(hardware, tmp_path):
    x = torch.randn(30, 20)
    chip = converted(nn.Linear(20, 10), hardware, calibration=x)
    chip(x), xb.summary(chip, x), xb.save(chip, tmp_path / "chip"), list(chip.tiles()), chip.float()
    assert packed_names(chip) == {"conductance", "stuck", "compensated", "coefficients"}
    assert load_file(tmp_path / "chip")["array.conductance"].dtype == torch.float32


def test_levels_and_the_ends_of_the_range_stay_exact():
    layer, hardware = nn.Linear(20, 10), SMALL.replace(levels=32)
    packed, dense = (converted(layer, hardware, packed=each).array.conductance for each in (True, False))
    assert torch.equal(packed, dense)
    cells = converted(layer, mitigation="none", defects=0).array.conductance
    assert (cells[cells > 0].min(), cells.max()) == (SMALL.g_off, SMALL.g_on)


def test_stuck_values_that_float32_cannot_tell_apart_are_not_packed():
    cells = [(0, 0, 2e-5), (1, 1, 2e-5 * (1 + 1e-12))]
    chip = converted(nn.Linear(4, 3), defects=xb.DefectMap.from_cells(cells, index_base=0, unit="S"))
    assert "conductance" not in packed_names(chip)
    assert chip.array.conductance[chip.array.stuck].tolist() == [cell[2] for cell in cells]


@pytest.mark.parametrize("name", ["conductance", "compensation.coefficients"])
@torch.no_grad()
def test_a_packed_buffer_can_be_read_edited_and_assigned(name):
    layer, x = nn.Linear(20, 10), torch.randn(30, 20)
    path, _, name = f"array.{name}".rpartition(".")
    edited, assigned = converted(layer), converted(layer)
    before, _ = edited(x), assigned(x)
    values = getattr(edited.get_submodule(path), name)
    with mock.patch.object(type(edited.array), "solve_response", side_effect=AssertionError):
        assert torch.equal(edited(x), before)  # reading it does not even solve the circuit again
    values.mul_(0.9)
    setattr(assigned.get_submodule(path), name, values.clone())
    assert torch.equal(edited(x), assigned(x)) and not torch.equal(edited(x), before)


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("conductance", lambda values: values[1:]),
        ("conductance_exact", lambda values: values.flip(0)),
        ("stuck", lambda values: values.int()),
        ("compensation.coefficients_places", lambda values: values + 1000),
        ("compensation.coefficients_counts", lambda values: values + 1),
    ],
)
def test_damaged_packed_tensors_are_refused(key, damage):
    chip, x = converted(nn.Linear(20, 10)), torch.randn(3, 20)
    with saving_packed():
        state = chip.state_dict()
    before = chip(x)
    with pytest.raises(ValueError, match="its packed tensor"):
        chip.load_state_dict(state | {f"array.{key}": damage(state[f"array.{key}"])})
    assert torch.equal(chip(x), before)


@pytest.mark.parametrize("hardware", [HW(), HW(adc_bits=8, encoding="differential"), HW(write_noise=0.01)])
@pytest.mark.parametrize("size", [256, 640])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_estimate_is_a_little_below_what_a_chip_keeps(hardware, size):
    estimates, kept = [], footprint._kept
    with mock.patch.object(footprint, "_kept", lambda *args: estimates.append(kept(*args)) or estimates[-1]):
        chip = xb.convert(nn.Linear(size, size), hardware, defects=0.02)
    with saving_packed():
        stored = sum(tensor.nbytes for key, tensor in chip.state_dict().items() if key != "float_weight")
    running = 4 * size**2 * (hardware.cells_per_weight if hardware.adc_bits else 1)
    assert 0.9 < estimates[0] / (stored + running) < 1.02


def test_what_cannot_fit_is_refused_before_it_starts(tmp_path):
    model = nn.Sequential(nn.Linear(3000, 3000))
    unread = mock.MagicMock(side_effect=AssertionError)
    with mock.patch.object(memory, "_most", lambda: 1e8), mock.patch("torch_xbar.nn.job.plan_layer", unread):
        with pytest.raises(
            MemoryError, match=r"programming 9\.0 million weights needs about 0\.2\d* GB more .* only 0\.1 GB"
        ):
            xb.convert(model, inplace=True)
        assert type(model[0]) is nn.Linear
    with mock.patch.object(memory, "_most", lambda: 1e6):
        with pytest.raises(MemoryError, match=r"a copy of the model needs about 0\.036 GB.*inplace=True"):
            xb.convert(model)
        with (tmp_path / "chip").open("wb") as file:
            file.truncate(10**8)
        with pytest.raises(MemoryError, match=r"chip: reading it needs about 0\.1 GB"):
            xb.load(nn.Linear(2, 2), tmp_path / "chip")


V1 = {
    "memory.limit_in_bytes": 9000,
    "memory.usage_in_bytes": 5000,
    "memory.stat": "total_inactive_file 700\nrss 9",
}
V2 = {"memory.max": 9000, "memory.current": 5000, "memory.stat": "anon 9\ninactive_file 500\nactive_file 200"}


@pytest.mark.parametrize(
    ("memberships", "groups"),
    [
        ("0::/", {"": V2}),
        ("0::/job/step", {"job": V2, "job/step": V2 | {"memory.max": "max"}}),
        ("0::/job/step", {"job": V2 | {"memory.max": 10**6}, "job/step": V2}),
        ("4:memory:/docker/abc\n1:cpu,cpuacct:/\n0::/", {"memory": V1}),
        ("4:cpuset,memory:/job", {"memory": V1 | {"memory.limit_in_bytes": 2**63 - 4096}, "memory/job": V1}),
    ],
)
def test_the_memory_is_the_container_s(memberships, groups, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(memberships)
    monkeypatch.setattr(memory, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path / "groups")
    assert memory.available_memory() > 10**8
    for group, files in groups.items():
        (folder := tmp_path / "groups" / group).mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_text(f"{content}\n")
    assert memory.available_memory() == 4700


@torch.no_grad()
def test_a_chip_made_in_place_lets_go_of_the_model_s_weights():
    model, x = nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 4)), torch.randn(5, 8)
    held, weight = model.state_dict()["0.weight"], model[0].weight.clone()
    other = torch.multiprocessing.reductions.StorageWeakRef(model[1].weight.untyped_storage())
    expected = xb.convert(model, calibration=x, inplace=True)(x)
    held.zero_()
    assert other.expired() and torch.equal(model(x), expected) and torch.equal(model[0].float_weight, weight)
