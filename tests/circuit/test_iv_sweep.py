"""A cell from a raw I-V loop, and from curves that are steep or jump."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_xbar as xb

LOW_STATE = 2e-4


def high_state(volts, rectifies=False):
    return 2e-6 * np.sinh(volts / 0.4) * np.where((volts < 0) & rectifies, 0.2, 1)


def loop(step=0.02, cycles=1, compliance=1e-4, gradual=False, rectifies=False, seed=0):
    """A bipolar cell that is set near 1 V and reset near -0.7 V, a little differently in each cycle."""
    rng, up, down = np.random.default_rng(seed), np.arange(0, 1.5, step), -np.arange(0, 1.2, step)
    volts, amperes = np.r_[up, 1.5, up[:0:-1], down, -1.2, down[:0:-1]], []
    for _ in range(cycles):
        formed, sets, resets, strength = 0, rng.uniform(0.8, 1.1), rng.uniform(0.6, 0.8), rng.normal(1, 0.02)
        for v in volts:
            formed = 1 if v > sets else min(formed, max(0, 1 + (v + resets) / (0.3 if gradual else 1e-9)))
            current = formed * LOW_STATE * strength * v + (1 - formed) * high_state(v, rectifies)
            amperes.append(min(current, compliance))
    return np.tile(volts, cycles), np.array(amperes)


def curves(table, volts):
    states = torch.tensor(table.states(0.2), dtype=torch.float64)
    return table.current(states[:, None], torch.tensor(volts), 0.2).numpy()


@settings(max_examples=40)
@given(
    st.sampled_from([0.01, 0.02, 0.05]),
    st.integers(1, 4),
    st.floats(7e-5, 1e-3),
    st.tuples(st.booleans(), st.booleans(), st.booleans()),
    st.sampled_from([0, 0.003, 0.01]),
    st.integers(0, 99),
)
def test_any_loop_gives_its_two_states(step, cycles, compliance, flags, noise, seed):
    gradual, rectifies, unsigned = flags
    volts, amperes = loop(step, cycles, compliance, gradual, rectifies, seed)
    amperes *= np.random.default_rng(seed).normal(1, noise, len(volts))
    table, at = (
        xb.IVTable.from_sweep(volts, np.abs(amperes) if unsigned else amperes),
        np.array([-0.3, 0.2, 0.3]),
    )
    assert curves(table, at) == pytest.approx(np.stack([high_state(at, rectifies), LOW_STATE * at]), rel=0.08)


def test_sweeps_with_pulses_between_them_keep_their_states_apart():
    volts = np.r_[np.linspace(0, 0.3, 16), np.linspace(0.3, 0, 16)]
    levels = [8e-5, 1e-4, 2e-5, 7e-5]
    table = xb.IVTable.from_sweep(np.tile(volts, 4), np.outer(levels, volts).ravel() + 3e-7)
    assert table.states(0.3) == pytest.approx(sorted(levels), rel=1e-6)


def both_states(volts, amperes, rel=0.08):
    assert xb.IVTable.from_sweep(volts, amperes).states(0.2) == pytest.approx(
        [high_state(0.2) / 0.2, LOW_STATE], rel=rel
    )


@pytest.mark.parametrize("cycles", [1, 2])
def test_sweeps_that_only_go_outward_are_not_taken_for_a_rectifying_cell(cycles):
    volts, amperes = loop(cycles=cycles)
    outward = np.abs(volts) >= np.abs(np.r_[0, volts[:-1]]) * (volts != 0)
    both_states(volts[outward], amperes[outward])


@pytest.mark.parametrize("quantum", [1e-8, 5e-8, 1e-7, 5e-7])
@pytest.mark.filterwarnings("ignore:state")
def test_an_instruments_coarse_steps_are_not_taken_for_switching(quantum):
    volts, amperes = loop()
    both_states(volts, np.round(amperes / quantum) * quantum, 0.15)


def test_a_forming_cycle_is_left_out():
    volts, amperes = loop(cycles=3)
    amperes[: np.argmax(amperes >= 1e-4)] *= 1e-3
    with pytest.warns(UserWarning, match="not formed yet"):
        both_states(volts, amperes)


def test_a_gradual_switch_is_told():
    volts = np.r_[np.linspace(0, 1.5, 76), np.linspace(1.5, 0, 76)]
    formed = np.maximum.accumulate(((volts - 0.7) / 0.8).clip(0, 1))
    with pytest.warns(UserWarning, match="switches gradually"):
        table = xb.IVTable.from_sweep(volts, volts * 5e-5 * (1 + formed))
    assert table.states(0.6) == pytest.approx([5e-5, 1e-4], rel=0.01) and table.reach < 0.8


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.filterwarnings("ignore:state")
def test_a_reverse_current_may_be_lost_in_the_noise(seed):
    volts, amperes = loop()
    noise = np.random.default_rng(seed).normal(0, 1e-9, len(volts))
    both_states(volts, np.where(volts < 0, amperes * 1e-3, amperes) + noise)


def test_failed_reads_are_set_aside():
    volts, amperes = loop()
    amperes[[5, 140]] = np.nan, 9.91e37
    with pytest.warns(UserWarning, match="2 readings that failed"):
        assert len(xb.IVTable.from_sweep(volts, amperes).states(0.2)) == 2


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda v, i: (v, i[1:]), "two lists of one length"),
        (lambda v, i: (v, -i), "against the voltage"),
        (lambda v, i: (v[:3], i[:3]), "4 voltages or more"),
        (lambda v, i: (v, i * 1e6), "wrong unit: give amperes"),
        (lambda v, i: (v * 1e3, i), "wrong unit: give volts"),
    ],
)
def test_a_bad_loop_names_the_cause(spoil, message):
    with pytest.raises(ValueError, match=message):
        xb.IVTable.from_sweep(*spoil(*loop()))


def test_hardware_that_an_earlier_release_fitted_to_a_misjudged_state_still_opens():
    volts = np.linspace(0, 1, 101)
    steep = 1e-7 * volts + 1e-3 * np.expm1(volts / 0.06) / np.expm1(1 / 0.06)
    amperes = np.outer([1, 3], steep) * np.random.default_rng(0).normal(1, 0.01, (2, 101))
    saved = {"memristor": {"kind": "table", "volts": volts.tolist(), "amperes": amperes.tolist()}}
    with pytest.warns(UserWarning, match="the nearest state's curve is scaled"):
        assert xb.Hardware.from_dict(saved | {"r_on": 1 / 9e-5, "r_off": 1 / 3.5e-5}).r_on == 1 / 9e-5


def test_a_real_loop_gives_its_two_states(real_data):
    table = xb.IVTable.from_sweep(*np.loadtxt(real_data / "lab" / "iv-sweep.txt").T)
    assert 0.7 < table.reach < 0.8
    assert table.states(0.5) == pytest.approx([13e-6 / 0.5, (244e-6 - 7e-6) / 0.5], rel=0.06)
    # The instrument's own steps are as large as the high state's current there.
    with pytest.warns(UserWarning, match=r"state 0 .* less than it read near 0\.2 V"):
        table.states(0.2)


@settings(max_examples=60)
@given(
    st.sampled_from([51, 101, 301]),
    st.floats(0.05, 0.3),
    st.floats(0, 0.02),
    st.booleans(),
    st.integers(0, 99),
)
def test_a_rectifying_cell_keeps_its_conductance_far_below_its_peak(points, v0, noise, both_sides, seed):
    def truth(volts):
        return 1e-7 * volts + 1e-3 * np.expm1(volts / v0) / np.expm1(1 / v0)

    volts = np.linspace(-1 * both_sides, 1, points + (points - 1) * both_sides)
    table = xb.IVTable(volts, [truth(volts) * np.random.default_rng(seed).normal(1, noise, len(volts))])
    assert table.states(0.2)[0] == pytest.approx(truth(0.2) / 0.2, rel=0.05, abs=0)


@settings(max_examples=60)
@given(
    st.sampled_from([31, 61, 201]),
    st.floats(0.05, 0.4),
    st.floats(0.03, 0.3),
    st.booleans(),
    st.integers(0, 99),
)
def test_telegraph_noise_is_averaged_and_a_curve_that_misses_its_readings_says_so(
    points, jump, rate, both, seed
):
    rng, volts = np.random.default_rng(seed), np.linspace(-0.3 * both, 0.3, points)
    levels = 1 + jump * (np.cumsum(rng.random(points) < rate) % 2)
    amperes = 1e-7 * np.sinh(volts / 0.2) * levels * rng.normal(1, 0.003, points)
    table, near = xb.IVTable(volts, [amperes]), np.abs(volts - 0.2) <= 0.02
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        missed = curves(table, volts)[0, near].mean() / amperes[near].mean() - 1
        assert 0.9 < table.states(0.2)[0] * 0.2 / (1e-7 * np.sinh(1)) < 1.1 + jump
    assert abs(missed) < 0.12 or any("than it read near 0.2 V" in str(each.message) for each in caught)
