"""The presets' statistics beside those of aihwkit's own noise models. Conductances are in µS."""

import warnings

import torch
from measure import report

import torch_xbar as xb

CROSSBARS, CHIPS, DAY = 5000, 20, 86_400
SHARES = torch.tensor([0.05, 0.2, 0.5, 0.8, 1], dtype=torch.float64)


def ours(name: str, seconds: float) -> tuple[torch.Tensor, torch.Tensor]:
    """[cells, shares] targets, and one read of each cell, with a crossbar of one row for each."""
    layer = torch.nn.Conv1d(CROSSBARS, CROSSBARS * len(SHARES), 1, groups=CROSSBARS, bias=False).double()
    with torch.no_grad():
        layer.weight[:, 0, 0] = SHARES.repeat(CROSSBARS)
    hardware, reads = xb.Hardware.preset(name, r_wire=0, r_in=0, r_out=0), []
    for seed in range(CHIPS):
        chip = xb.age(xb.convert(layer, hardware, mitigation="none", seed=seed), seconds=seconds)
        reads.append(chip.array(torch.ones(CROSSBARS, 1, 1, dtype=torch.float64))[:, 0])
    return chip.array.target[0].expand(CROSSBARS * CHIPS, -1).float() * 1e6, torch.cat(reads).clamp(
        min=0
    ) * 1e6


def against_aihwkit() -> None:
    from aihwkit.inference.noise.pcm import PCMLikeNoiseModel
    from aihwkit.inference.noise.reram import ReRamCMONoiseModel, ReRamWan2022NoiseModel

    torch.manual_seed(0)
    cases = [("pcm", PCMLikeNoiseModel(g_max=25), time) for time in (1, 3600, DAY, 365 * DAY)]
    cases += [("rram-wan", ReRamWan2022NoiseModel(g_max=40), time) for time in (1, DAY, 2 * DAY)]
    # Its default is the other fit, for an acceptance range of 0.2%.
    cmo = ReRamCMONoiseModel(g_max=100, g_min=1, acceptance_range=2)
    cases += [("rram-cmo", cmo, time) for time in (1, 3600)]
    for name, model, seconds in cases:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "this drift was measured")
            target, own = ours(name, seconds)
        written = model.apply_programming_noise_to_conductance(target.clone())
        theirs = model.apply_drift_noise_to_conductance(
            written, model.generate_drift_coefficients(target), seconds
        )
        sigma, label = theirs.std(0), f"{name} at {seconds:,} s, the worst of {len(SHARES)} targets"
        shift, ratio = (own.mean(0) - theirs.mean(0)) / sigma, own.std(0) / sigma
        report(f"{label}: mean", float(shift.abs().max()), "difference, in deviations", most=0.03)
        report(f"{label}: sigma", float((ratio - 1).abs().max()), "difference, as a share", most=0.03)
