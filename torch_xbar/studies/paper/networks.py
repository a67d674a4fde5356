"""The experiments on trained networks."""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, TensorDataset, default_collate

from ... import data, models
from ..._util.files import atomic_path
from ..._util.seeds import seeded
from ...analysis.table import Table
from ...circuit.devices.cells import TaOx
from .. import drawing, plots
from ..sweeps.results import grouped
from . import vmm
from .bench import COMBINATIONS, DEFECTS, RATIOS, Bench, Classifier, Findings

# Just below the value at which the insulating phase alone conducts 1 / r_off, so that r_off is out of reach.
_HIGHEST_A = 4.07e-7


def as_tensors(images: Dataset) -> tuple[Tensor, Tensor]:
    inputs, labels = default_collate([images[index] for index in range(len(images))])  # type: ignore[arg-type]
    return inputs, labels


def stand_in(bench: Bench, images: int, calibration: int) -> Classifier:
    """Returns a small ResNet on the digits, for quick runs without CIFAR-10."""
    network = _on_digits(bench, "ResNet-8", lambda: models.ResNet(8), channels=3, epochs=3)
    assert network.calibration is not None
    inputs = network.calibration[:calibration] if calibration else None
    return network._replace(
        images=network.images[:images], labels=network.labels[:images], calibration=inputs
    )


def _on_digits(
    bench: Bench, name: str, build: Callable[[], nn.Module], channels: int, epochs: int
) -> Classifier:
    """Trains a classifier once and saves it: retraining may round differently, and no sweep would resume."""
    (train, answers), (test, labels) = (as_tensors(data.digits(split)) for split in (True, False))
    train, test = train[:, :channels], test[:, :channels]
    with seeded(0):
        model = build()
    weights = bench.folder / f"digits-{name.lower()}.pt"
    if not weights.exists():
        models.train(model, TensorDataset(train, answers), epochs=epochs)
        with atomic_path(weights) as temporary:
            torch.save(model.state_dict(), temporary)
    model = models.load_checkpoint(model, weights).eval()
    return Classifier(f"{name} on the digits", model, test, labels, train)


def digits(bench: Bench) -> Findings:
    def build() -> nn.Module:
        return nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))

    network = _on_digits(bench, "MLP", build, channels=1, epochs=20)
    grid = {
        "defects": bench.choose([0, 0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3], [0, 0.1, 0.3]),
        "mitigation": ["none", "rs+oc+pm"],
        "seed": range(bench.choose(10, 2)),
    }
    results = bench.classify("digits", network, grid)
    figure, caption = plots.curves(results, "defects"), f"A 64-32-10 {network.name}"
    figure.axes[0].set_title(caption)
    return Findings(figure, {caption: results})


def resnet(bench: Bench) -> Findings:
    network, profiled = bench.resnet, bench.choose(32, 8)
    assert network is not None
    combinations = {"defects": DEFECTS, "mitigation": bench.choose(COMBINATIONS, ["none", "rs+oc+pm"])}
    with_flawless = [combinations, {"defects": 0, "mitigation": "pm"}]
    layers = bench.classify("resnet-layers", network, with_flawless, images=profiled, profiled=profiled)
    by_ratio = {"defects": DEFECTS, "on_fraction": list(RATIOS.values()), "seed": range(bench.choose(2, 1))}
    ratios = bench.classify("resnet-ratios", network, by_ratio, profiled=profiled)

    figure, grid = drawing.new_figure(2, 2, (10.5, 8.4), width_ratios=[3, 1])
    grid[0, 0].remove()
    grid[0, 1].remove()
    top = figure.add_subplot(grid[1, 0].get_gridspec()[0, :])
    drawing.draw_layers(top, drawing.layer_bits(drawing.measured(layers.rows, "lowest_bits")))
    top.set_title(f"{network.name}: bits by layer")
    names = {share: name for name, share in RATIOS.items()}
    rows = [row | {"ON/OFF": names[row["on_fraction"]]} for row in drawing.measured(ratios.rows, "accuracy")]
    groups = grouped(rows, ["ON/OFF"])
    lines = {f"ON/OFF {name}": list(map(drawing.bits_by_layer, part)) for (name,), part in groups.items()}
    drawing.draw_layers(grid[1, 0], lines)
    spread = "" if bench.quick else ", mean and range of 2 seeds"
    grid[1, 0].set_title(f"rs+oc+pm, {DEFECTS:.0%} defects{spread}")
    drawing.draw_curves(grid[1, 1], rows, "ON/OFF", "accuracy", [])
    grid[1, 1].set(title=f"{len(network.images)} images", ylim=(0, 1.02))
    for axes in grid[1]:
        axes.legend(handlelength=3.2, loc="best" if axes is grid[1, 0] else "lower center")
    drawing.add_legend(figure, panels=[top])
    layers_caption = f"{network.name}, {min(profiled, len(network.images))} images"
    ratios_caption = f"{network.name}, rs+oc+pm at {DEFECTS:.0%} defects, {len(network.images)} images"
    return Findings(figure, {layers_caption: layers, ratios_caption: ratios})


def taox(bench: Bench) -> Findings:
    network, size = bench.resnet, vmm.largest(bench)
    assert network is not None
    constants = bench.choose([TaOx.a, 2e-7, _HIGHEST_A], [TaOx.a, _HIGHEST_A])
    common = {"defects": DEFECTS, "memristor.a": constants}
    matrices = bench.vmm("taox-vmm", common | {"size": [size // 4, size], "seed": vmm.seeds(bench)})
    images = min(100, len(network.images))
    tiled = common | {"tile": [None, (128, 128)]}
    chips = bench.classify("taox-resnet", network, tiled, images=images, profiled=bench.choose(32, 8))
    scores = chips if images == len(network.images) else bench.classify("taox-accuracy", network, tiled)

    figure, grid = drawing.new_figure(2, 2, (9, 7))
    panels = (
        (matrices, "bits", "size", "random matrices"),
        (scores, "accuracy", "tile", f"{network.name}, {len(network.images):,} images"),
        (chips, "bits", "tile", "mean of its layers"),
        (chips, "lowest_bits", "tile", "its lowest layer"),
    )
    for axes, (results, y, by, title) in zip(grid.flat, panels, strict=True):
        drawing.draw_curves(axes, drawing.measured(results.rows, y), "memristor.a", y, [by])
        axes.set_title(title)
        axes.legend(handlelength=3.2, loc="lower left")
    grid[0, 1].set_ylim(0, 1.02)
    caption = f"rs+oc+pm at {DEFECTS:.0%} defects"
    figure.suptitle(f"{caption}; tile none is one crossbar a layer")
    tables: dict[str, Table] = {
        f"Random matrices, {caption}": matrices,
        f"{network.name}, {images} images, {caption}": chips,
    }
    return Findings(figure, tables | {f"{panels[1][3]}, {caption}": scores})
