"""Conversion on several threads and in pieces, beside other threads of the program."""

import copy
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import pytest
import torch
from helpers import ALL_METHODS, assert_near, same_state
from hypothesis import given, settings
from hypothesis import strategies as st
from layer_cases import cases, converted, hardwares
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.data import DataLoader, TensorDataset

import torch_xbar as xb
from torch_xbar._util.private_draws import PrivateDraws
from torch_xbar._util.threads import in_parallel, one_thread_each
from torch_xbar.mapping import least_squares, tiling
from torch_xbar.nn.geometry import Geometry
from torch_xbar.nn.paths import fold

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def set_threads():
    threads = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(threads)


def in_small_pieces():
    return mock.patch.multiple(tiling, _PIECE_CELLS=1, _BATCH_CELLS=1)


@pytest.mark.parametrize(
    ("mitigation", "calibrated", "hardware"),
    [
        ("rs+oc+pm", False, xb.Hardware()),
        ("rs+oc+pm", True, xb.Hardware(tile=(128, 16), write_noise=0.01, adc_bits=8)),
        ("rs+fit", True, xb.Hardware()),
        ("rs+fit+oc", True, xb.Hardware.paper(tile=(300, 16), read_noise=0.01)),
    ],
)
def test_the_same_chip_whatever_the_thread_count(mitigation, calibrated, hardware, set_threads):
    layers = nn.Conv2d(3, 6, 3), nn.GELU(), nn.Flatten(), parametrizations.spectral_norm(nn.Linear(600, 24))
    model, x = nn.Sequential(*layers, nn.LayerNorm(24), nn.Linear(24, 8)), torch.randn(200, 3, 12, 12)
    chips = []
    for count in (1, 2, 5):
        set_threads(count)
        with in_small_pieces():
            chips.append(
                xb.convert(
                    model, hardware, defects=0.1, mitigation=mitigation, calibration=x if calibrated else None
                )
            )
        assert torch.get_num_threads() == count
    assert same_state(*chips[:2]) and same_state(*chips[1:])


def test_other_threads_keep_their_random_numbers_and_thread_counts(set_threads):
    entered, release = threading.Event(), threading.Event()

    class Waiting(nn.Linear):
        def forward(self, x):
            entered.set()
            release.wait(10)
            return super().forward(x + torch.rand_like(x))

    set_threads(3)
    model, loader = Waiting(8, 2), DataLoader(TensorDataset(torch.randn(64, 8)), 8, shuffle=True)
    expected = torch.rand(4, generator=torch.Generator().manual_seed(77))
    torch.manual_seed(77)
    with ThreadPoolExecutor(1) as pool, ThreadPoolExecutor(1) as newcomer:
        converting = pool.submit(xb.convert, model, calibration=loader)
        entered.wait(10)
        during, counts = (
            torch.rand(2),
            [torch.get_num_threads(), newcomer.submit(torch.get_num_threads).result()],
        )
        release.set()
        chip = converting.result()
    assert torch.equal(torch.cat([during, torch.rand(2)]), expected) and counts == [3, 3]
    assert same_state(chip, xb.convert(model, calibration=loader))


@pytest.mark.parametrize("inference", [False, True])
def test_private_draws_are_those_of_the_seed(inference):
    def draws():
        x, own = torch.ones(6), torch.Generator().manual_seed(1)
        factories = (
            torch.rand(3),
            torch.randn_like(x),
            torch.randint(9, (3,)),
            torch.randint(2, 9, (3,)),
            torch.randperm(5),
        )
        others = x.clone().normal_(), nn.functional.dropout(x), x.multinomial(2), torch.poisson(x)
        return torch.cat([*factories, *others, torch.rand(2, generator=own)])

    before = torch.get_rng_state()
    with torch.inference_mode(inference), PrivateDraws(5):
        private = draws()
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    assert torch.equal(private, draws())


def test_tasks_run_side_by_side_and_nest(set_threads):
    set_threads(3)
    meeting = threading.Barrier(3, timeout=10)

    def meet(number):
        meeting.wait()
        return number, torch.get_num_threads(), torch.is_grad_enabled()

    # The thread that finishes the short task must come and help with the long one's own.
    assert in_parallel(lambda count: in_parallel(meet, range(count)), [0, 3]) == [
        [],
        [(k, 1, False) for k in range(3)],
    ]


def test_the_first_error_in_order_ends_the_tasks(set_threads):
    set_threads(2)
    begun = []

    def work(number):
        begun.append(number)
        time.sleep(0.05 if number == 0 else 0.005)
        raise ValueError(number)

    with pytest.raises(ValueError, match=r"^0$"):
        in_parallel(work, range(500))
    for thread in threading.enumerate():
        if thread.name == "torch_xbar":
            thread.join(10)
    assert len(begun) < 500


@settings(max_examples=40)
@given(cases())
@torch.no_grad()
def test_the_repeatable_layer_equals_torchs(case):
    layer, x, _ = case
    with one_thread_each(), mock.patch.object(Geometry, "apply", side_effect=AssertionError):
        y = fold.apply_repeatably(Geometry.of(layer, layer.weight), x, layer.weight, layer.bias)
    assert_near(y, layer(x), 1e-5)


@settings(max_examples=30)
@given(
    st.integers(1, 3),
    st.integers(1, 150),
    st.sampled_from([1, 7, 130, 2100]),
    st.integers(1, 70),
    st.booleans(),
)
def test_the_repeatable_product_equals_torchs(groups, m, k, n, transposed):
    left, right = (
        torch.randn(groups, m, k),
        torch.randn(groups, n, k).mT if transposed else torch.randn(groups, k, n),
    )
    assert_near(least_squares.matmul(left, right), left @ right, 1e-5)
    assert_near(least_squares.gram_matrix(left), left @ left.mT, 1e-5)


@settings(max_examples=40)
@given(cases(), hardwares(r_wire=5), st.sampled_from(ALL_METHODS), st.booleans())
def test_a_layer_planned_in_pieces_is_the_layer_planned_whole(case, hardware, mitigation, calibrated):
    layer, x, options = case
    chips = []
    for cells in (1, 1 << 20):
        torch.manual_seed(0)
        with mock.patch.object(tiling, "_PIECE_CELLS", cells):
            chips.append(converted(layer, x, hardware, xb.Mitigation.parse(mitigation, 1), calibrated, 0.1))
    assert torch.equal(chips[0].array.stuck, chips[1].array.stuck)
    assert torch.equal(copy.deepcopy(chips[0])(x, **options), chips[0](x, **options))
    errors = [float((chip(x, **options) - layer(x, **options)).detach().norm()) for chip in chips]
    if "fit" in mitigation:  # each piece stops its rounds for itself
        assert errors[0] <= 1.5 * errors[1] + 1e-3
    else:
        assert_near(chips[0](x, **options), chips[1](x, **options), 1e-3)


def test_the_budget_is_the_layers_and_goes_where_the_defects_are():
    hardware, layer = xb.Hardware(tile=(20, 10)), nn.Linear(20, 50)
    crowded = {
        2: xb.DefectMap.from_cells([(row, col, "on") for row in range(20) for col in range(4)], index_base=0)
    }
    with in_small_pieces():
        assert xb.summary(xb.convert(layer, hardware, defects=crowded)).rows[0].uncompensated == 0
        with pytest.warns(UserWarning, match="up to 30% of the weights"):
            row = xb.summary(xb.convert(layer, hardware, defects=0.3)).rows[0]
    assert 95 <= row.digital_macs <= 100


class Noise(torch.utils.data.Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, index):
        return torch.rand(3, 128, 128) + 0.5


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_loaders_workers_do_not_wait_for_threads_that_they_lack(set_threads):
    set_threads(2)
    model = nn.Conv2d(3, 4, 3, 4)
    model(torch.rand(8, 3, 128, 128))  # starts torch's threads, which a fork does not copy
    chip = xb.convert(model, calibration=DataLoader(Noise(), 4, num_workers=1, timeout=30))
    assert 1.49 < chip.periphery.full_scale <= 1.5


class Particular(nn.Module):
    def __init__(self, first, between):
        super().__init__()
        self.first, self.between, self.second = first, between, nn.Linear(8, 2)

    def forward(self, x):
        return self.second(self.between(self.first, x))


@pytest.mark.parametrize("mitigation", ["rs+oc+pm", "fit"])
@pytest.mark.parametrize("needs", ["whole batches", "channels last"])
def test_calibration_gives_a_model_what_torch_would(needs, mitigation):
    if needs == "whole batches":
        model, x = Particular(nn.Linear(8, 8), lambda f, x: f(x).view(-1, 8, 8).mean(1)), torch.randn(96, 8)
    else:
        conv, x = nn.Conv2d(3, 8, 3, padding=1), torch.randn(40, 6, 6, 3)
        model = Particular(conv, lambda f, x: f(x.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).view(-1, 8))
    assert_near(xb.convert(model, calibration=x, mitigation=mitigation)(x), model(x), 0.02)


def test_a_model_that_seeds_itself_is_told_that_this_has_no_effect():
    def projected(layer, x):
        torch.manual_seed(4)
        return layer(x * torch.rand(8))

    with pytest.warns(UserWarning, match="give them a torch.Generator"):
        xb.convert(Particular(nn.Linear(8, 8), projected), calibration=torch.randn(8, 8))
