"""Tables of write errors and of relaxation, built from readings of many cells."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch
from helpers import HW, NO_WIRES, linear, uniform
from scipy import stats

import torch_xbar as xb

LEVELS = np.array([10e-6, 25e-6, 40e-6, 60e-6])
RANGE = {"r_on": 1 / 60e-6, "r_off": 1 / 10e-6}
LAWS = {"window": stats.uniform(-1e-6, 3e-6), "tails": stats.t(3, scale=3e-7), "skewed": stats.expon(0, 5e-7)}
few = pytest.mark.filterwarnings("ignore:.*(set aside|too few)")


def written(law, count=3000, targets=LEVELS):
    target = np.repeat(targets, count)
    return target, target + LAWS[law].rvs(len(target), random_state=0)


def drawn(law, conductance, count=20_000):
    """`law` takes siemens and standard normal draws."""
    draws = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    return law(torch.full_like(draws, conductance), draws).numpy()


@pytest.mark.parametrize("law", LAWS)
def test_a_chips_cells_have_the_measured_shape(law):
    hardware = HW(**RANGE, **NO_WIRES, levels=LEVELS, write_noise=xb.Spread.from_readings(*written(law)))
    array = xb.convert(linear(128, 128), hardware, mitigation="none").array
    errors = (array.conductance - array.target).flatten().numpy()
    assert stats.kstest(errors, LAWS[law].cdf).statistic < 0.02
    assert stats.kstest(errors, stats.norm(errors.mean(), errors.std()).cdf).statistic > 0.04
    if law == "window":
        assert errors.min() > -1.001e-6 and errors.max() < 2.001e-6


def test_targets_all_over_the_range_give_a_table_that_covers_it():
    rng = np.random.default_rng(0)
    target = rng.uniform(10e-6, 60e-6, 20_000)
    spread = xb.Spread.from_readings(torch.tensor(target), target * rng.normal(1.02, 0.03, len(target)))
    HW(**RANGE, write_noise=spread)
    for conductance in LEVELS[1:]:
        errors = drawn(spread.errors, conductance) / conductance
        assert (errors.mean(), errors.std()) == pytest.approx((0.02, 0.03), abs=0.004)


@pytest.mark.parametrize(("on", "off"), [(60e-6, 10e-6), (900e-6, 1e-7)])
def test_stuck_cells_and_failed_reads_are_set_aside_and_counted(on, off):
    rng = np.random.default_rng(0)
    target = rng.uniform(10e-6, 60e-6, 4000)
    cells = target + rng.normal(0, 5e-7, 4000)
    cells[:200], cells[200:400], cells[400:440] = on, off, [0, np.nan, -1e-6, 9.9e37] * 10
    with pytest.warns(UserWarning, match="of stuck cells and 40 that failed"):
        spread = xb.Spread.from_readings(target, cells)
    # A cell that is stuck just where it should be cannot be told, and does no harm.
    assert 380 <= spread.stuck <= 400 and spread.failed == 40 and max(spread.sigma) < 7e-7
    with pytest.warns(UserWarning, match="set aside"):
        given = xb.Spread.from_readings(target, cells, stuck_above=55e-6)
    assert given.stuck == np.sum((cells > 55e-6) & (cells < 1))


@few
def test_a_trend_is_not_taken_for_scatter():
    rng = np.random.default_rng(0)
    target = rng.uniform(10e-6, 100e-6, 500)
    spread = xb.Spread.from_readings(target, 0.8 * target + rng.normal(0, 5e-7, 500))
    assert spread.sigma == pytest.approx([5e-7] * len(spread.sigma), rel=0.2)
    assert spread.shift == pytest.approx(-0.2 * np.array(spread.conductance), abs=3e-7)
    target = np.repeat([0, 0, 5e-5], 200)
    assert xb.Spread.from_readings(target, target + rng.uniform(1e-7, 1e-6, 600)).conductance == (0, 5e-5)


def test_too_few_readings_and_a_missing_part_of_the_range_are_told():
    with pytest.warns(UserWarning, match="only 30 readings .* too few"):
        xb.Spread.from_readings(*written("window", 30))
    with pytest.warns(UserWarning, match=r"no reading lies between 2e-05 and 5e-05 S"):
        xb.Spread.from_readings(*written("window", 200, np.array([10, 15, 20, 50, 55, 60]) * 1e-6))
    with pytest.raises(ValueError, match="measure the rest of that range"):
        HW(**RANGE, write_noise=xb.Spread.from_readings(*written("window", 200, LEVELS[1:])))


def relaxed(times=(0, 1, 100, 1e4), count=4000, jitter=0.05):
    """Changes that are exponential, with a mean of 0.2 µS a decade from 0.1 s."""
    rng = np.random.default_rng(0)
    nominal, initial = np.repeat(times, count), np.tile(rng.uniform(10e-6, 60e-6, count), len(times))
    change = rng.exponential(2e-7, len(nominal)) * np.log10(np.maximum(nominal * 10, 1))
    return nominal * rng.uniform(1 - jitter, 1 + jitter, len(nominal)), initial, initial - change


@pytest.mark.parametrize("jitter", [0, 0.1])
def test_an_aged_chips_cells_have_the_measured_shape_and_times_add_up(jitter):
    law = xb.Relaxation.from_readings(*relaxed(jitter=jitter))
    assert law.seconds == pytest.approx([1, 100, 1e4], rel=0.01)
    chip = xb.convert(linear(128, 128), HW(**RANGE, drift=law), mitigation="none")
    later = xb.age(chip, seconds=1000)
    lost = (chip.array.conductance - later.array.conductance).flatten().numpy()
    assert stats.kstest(lost, stats.expon(0, 8e-7).cdf).statistic < 0.03
    in_steps = xb.age(xb.age(chip, seconds=30), seconds=970)
    torch.testing.assert_close(in_steps.array.conductance, later.array.conductance, rtol=1e-9, atol=0)
    with pytest.warns(UserWarning, match="extrapolated"):
        lost = (chip.array.conductance - xb.age(chip, seconds=1e5).array.conductance).flatten().numpy()
    assert stats.kstest(lost, stats.expon(0, 12e-7).cdf).statistic < 0.07


def test_a_time_that_misses_part_of_the_range_is_told():
    seconds, initial, cells = relaxed(jitter=0)
    kept = (seconds != 100) | (initial < 40e-6)
    with pytest.warns(UserWarning, match=r"at 100 s, readings are missing from 4\.\d+e-05 to 6e-05 S"):
        xb.Relaxation.from_readings(seconds[kept], initial[kept], cells[kept])
    initial[-50:], cells[-60:-50] = 1e-3, 0
    with pytest.warns(UserWarning, match="50 of stuck cells and 10 that failed"):
        assert xb.Relaxation.from_readings(seconds, initial, cells).conductance[-1] < 61e-6


@pytest.mark.parametrize("suffix", [".toml", ".json"])
def test_the_tables_are_kept_in_files_chips_and_sweeps(suffix, tmp_path):
    tables = xb.Spread.from_readings(*written("tails", 200)), xb.Relaxation.from_readings(*relaxed(count=400))
    hardware = HW(r_on=1 / 59e-6, r_off=1 / 11e-6, write_noise=tables[0], drift=tables[1])
    hardware.save(tmp_path / f"lab{suffix}")
    assert HW.load(tmp_path / f"lab{suffix}") == hardware == pickle.loads(pickle.dumps(hardware))
    layer, x = linear(20, 6), uniform(100, 20)
    chip = xb.convert(layer, hardware, mitigation="rs+fit", calibration=x)
    xb.save(chip, tmp_path / "chip.safetensors")
    aged = (xb.age(each, seconds=50)(x) for each in (chip, xb.load(layer, tmp_path / "chip.safetensors")))
    assert torch.equal(*aged)
    options = {"grid": {"size": 4, "seconds": 50}, "hardware": hardware, "out": tmp_path / "sweep.jsonl"}
    assert xb.sweep_vmm(**options).rows == xb.sweep_vmm(**options).rows
    assert len(options["out"].read_text().splitlines()) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda t, g: xb.Spread.from_readings(t, g[1:]), "one entry in each array"),
        (lambda t, g: xb.Spread.from_readings(t[:, None], g), "one entry in each array"),
        (lambda t, g: xb.Spread.from_readings(t, g * 1e6), "both in siemens"),
        (lambda t, g: xb.Spread.from_readings(t * 1e6, g * 1e6), "both in siemens"),
        (lambda t, g: xb.Spread.from_readings(t, g, stuck_above=300), "in siemens"),
        (lambda t, g: xb.Spread.from_readings(t[0], g[:200]), "at 1 targets"),
        (lambda t, g: xb.Spread.from_readings(t[::99], g[::99]), "only 9 usable"),
        (lambda t, g: xb.Spread.from_readings(t, 0 * g), "no usable reading"),
        (lambda t, g: xb.Spread.from_readings(-t, g), "not negative"),
        (lambda t, g: xb.Relaxation.from_readings(5, t, g), "two or more times"),
        (lambda t, g: xb.Relaxation.from_readings(-t, t, g), "not be negative"),
        (lambda t, g: xb.Spread(LEVELS, LEVELS / 9, quantiles=[[-1, 1]]), "needs 4 rows"),
        (lambda t, g: xb.Spread(LEVELS, LEVELS / 9, quantiles=[[1, -1]] * 4), "rising order"),
        (lambda t, g: xb.Spread(LEVELS, LEVELS / 9, quantiles=[[-1e-6, 1e-6]] * 4), "not in siemens"),
    ],
)
def test_bad_readings_name_the_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build(*written("window", 200))


def chance(table_errors, seen, unseen, share):
    """The two-sided chance that so many or so few `unseen` errors fall below a quantile of `seen` others.

    Both halves are samples, so the count is beta-binomial.
    """
    below, rank = int(np.sum(unseen < table_errors)), np.clip(share * (seen + 1), 1, seen)
    law = stats.betabinom(len(unseen), rank, seen + 1 - rank)
    return min(1, 2 * min(law.cdf(below), law.sf(below - 1)))


def assert_by_chance(chances):
    """No miss is beyond chance among so many, and no more than usual are large."""
    assert min(chances) > 0.01 / len(chances)
    assert np.sum(np.array(chances) < 0.05) <= stats.binom(len(chances), 0.05).ppf(0.99)


def halves(count):
    return np.random.default_rng(0).permutation(count) % 2 == 0


@few
def test_half_of_the_written_cells_predict_the_other_half(real_data):
    targets = np.array([133, 167, 200, 233]) * 1e-6
    cells = [np.loadtxt(real_data / f"lab/written-level-{k}-uS.txt") * 1e-6 for k in range(4)]
    target, cells = np.repeat(targets, list(map(len, cells))), np.concatenate(cells)
    seen, chances = halves(len(cells)), []
    spread = xb.Spread.from_readings(target[seen], cells[seen])
    assert (spread.stuck, spread.failed) == (0, np.sum(cells[seen] == 0))
    for level in targets:
        own, errors = (target == level) & (cells > 0), drawn(spread.errors, level)
        for share in (0.01, 0.5, 0.99):
            unseen = (cells - target)[own & ~seen]
            chances.append(chance(np.quantile(errors, share), np.sum(own & seen), unseen, share))
    assert_by_chance(chances)


@few
def test_half_of_the_relaxing_cells_predict_the_other_half_and_a_normal_law_does_not(real_data):
    address, seconds, _, cells, initial, level, nominal = np.loadtxt(real_data / "lab/relaxation.tsv.gz").T
    seen = halves(int(address.max()) + 1)[address.astype(int)]
    measured = xb.Relaxation.from_readings(seconds[seen], initial[seen], cells[seen])

    def chances(law):
        for time, end in zip(np.unique(nominal)[1:], law.seconds, strict=True):
            for own in ((nominal == time) & (level == each) for each in range(32)):
                start = torch.from_numpy(initial[own & ~seen])
                for share in (0.01, 0.5, 0.99):
                    limit = law.advance(start, start, torch.full_like(start, stats.norm.ppf(share)), 0, end)
                    yield chance(limit.numpy(), np.sum(own & seen), cells[own & ~seen], share)

    assert_by_chance(list(chances(measured)))
    with pytest.raises(AssertionError):
        assert_by_chance(list(chances(dataclasses.replace(measured, quantiles=None))))
