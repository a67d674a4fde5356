"""Deciding which of a model's products go onto crossbars, and reporting what stays digital."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from torch import nn

from .._torch.modules import buffer_table, unsaved_buffers
from .._util.checks import listed
from ..batching.batches import Batch
from ..nn.base import XbarLayer
from ..nn.counters import Alarm
from .calls import guard
from .discovery import Discovery
from .replacing import (
    LAYERS,
    dequantise,
    is_plain,
    is_plain_attention,
    replace_registered,
    swap_attention,
    swap_layers,
)
from .routing import connect, seal, that_hold_up
from .selection import Selector, covers_layer, selected, unmatched
from .snapshot import Snapshot
from .source_scan import mark_multiplied
from .weights import (
    EXCLUDED,
    REASON,
    UNREGISTERED,
    UNTRACED,
    Place,
    analog_weights,
    digital_matrices,
    mark_matrix,
    unregistered,
)


def place_layers(
    chip: nn.Module,
    exclude: list[Selector],
    examples: Callable[[], Iterable[Batch]] | None,
    few: Batch | None = None,
) -> None:
    """Gives each product with a weight a layer that awaits programming.

    `examples` gives batches. They are not traced if a `few` of their samples show only plain layers at work.
    """
    if any(isinstance(module, XbarLayer) for module in chip.modules()):
        raise ValueError("this model is already converted; pass the float model, or use repair() on a chip")
    others = _mark_excluded(chip, exclude)
    replace_registered(chip)
    dequantise(chip)
    _refuse_merging_adapters(chip)
    attention = {module for module in _candidates(chip) if isinstance(module, nn.MultiheadAttention)}
    plain = set[nn.Module](filter(is_plain_attention, attention))
    swap_attention(chip, plain)
    others = [selector for selector in _mark_excluded(chip, exclude) if selector in others]
    excluded = {place for selector in others for place in _weights_named(chip, selector)}
    _freeze_weight_observers(chip)
    mark_multiplied(chip)

    # Other attention reads its output projection's weight rather than calling it.
    layers = set(filter(is_plain, _candidates(chip))) - {module.out_proj for module in attention - plain}
    _warn_of_type_tests(chip, layers)
    discovery = _swap_and_discover(chip, layers, examples or tuple, excluded, few)
    if discovery.findings:
        connect(chip, that_hold_up(chip, discovery))
        seal(chip)
    if not analog_weights(chip):
        advice = "; if it multiplies by weights in its own code, pass an example= input" * (examples is None)
        raise ValueError(f"the model has no product with a weight left to convert{advice}")
    discovery.tracer.warn_of_strangers()
    report_digital(chip, discovery, excluded, traced=examples is not None)
    finish(chip)


def _candidates(chip: nn.Module) -> list[nn.Module]:
    return [module for module in chip.modules() if not hasattr(module, REASON)]


def _mark_excluded(chip: nn.Module, exclude: list[Selector]) -> list[Selector]:
    """Returns the selectors that match nothing."""
    matches = [selected(chip, selector) for selector in exclude]
    for module in set().union(*matches):
        setattr(module, REASON, EXCLUDED)
    return [selector for selector, modules in zip(exclude, matches, strict=True) if not modules]


def _weights_named(chip: nn.Module, selector: Selector) -> list[Place]:
    """Weights that a module multiplies by in its own code, by their names or their layers'."""
    places = [
        Place(module, name)
        for path, module in chip.named_modules()
        for name, _ in module.named_parameters(recurse=False)
        if not is_plain(module) and covers_layer(selector, f"{path}.xbar_{name}".lstrip("."))
    ]
    if not places:
        raise unmatched(selector, dict(chip.named_modules()))
    return places


def _freeze_weight_observers(chip: nn.Module) -> None:
    """Stops quantisation-aware layers from moving their weights' scale, as they do even in eval mode."""
    for module in _candidates(chip):
        quantiser: Any = getattr(module, "weight_fake_quant", None)
        if hasattr(quantiser, "disable_observer"):
            quantiser(module.weight)  # it may never have run
            quantiser.disable_observer()


def _swap_and_discover(
    chip: nn.Module,
    layers: set[nn.Module],
    examples: Callable[[], Iterable[Batch]],
    excluded: set[Place],
    few: Batch | None,
) -> Discovery:
    before = Snapshot(layers)
    swap_layers(chip, layers, borrow=True)
    if few is not None and not digital_matrices(chip):
        discovery = Discovery(chip, [few], excluded)
        if discovery.used >= layers and not (discovery.findings or discovery.tracer.written):
            return discovery
    while True:
        discovery = Discovery(chip, examples(), excluded)
        # A layer whose weight is only raw material, or is rewritten in each pass, must stay a float module.
        read = {place for finding in discovery.findings.values() for place in finding.places}
        idle = {place.module for place in read if place.name == "float_weight"} - discovery.used
        rewritten = {place.module for place in discovery.tracer.written if place.name == "float_weight"}
        if not (back := (idle | rewritten) & layers):
            return discovery
        for module in back:
            before.restore_module(module)
        layers = layers - back


def _refuse_merging_adapters(chip: nn.Module) -> None:
    for name, module in chip.named_modules():
        wrapped = [child for child in module.children() if isinstance(child, nn.MultiheadAttention)]
        if hasattr(module, "unmerge") and not all(hasattr(child, REASON) for child in wrapped):
            raise ValueError(
                f"layer {name!r} merges an adapter such as LoRA into its attention's weights on every call, "
                "which crossbars cannot follow; merge it first, as with merge_and_unload(), or exclude it"
            )


def _warn_of_type_tests(model: nn.Module, layers: set[nn.Module]) -> None:
    kinds = {kind.__name__ for kind in LAYERS if any(isinstance(layer, kind) for layer in layers)}
    for own_class in dict.fromkeys(map(type, model.modules())):
        code = getattr(vars(own_class).get("forward"), "__code__", None)
        words = set(code.co_names) if code else set()
        if words & {"isinstance", "type"} and (tested := words & kinds):
            warnings.warn(
                f"{own_class.__name__}.forward seems to test for nn.{min(tested)}, which a converted layer "
                "is not; let it accept XbarLayer too, or the chip will take another branch",
                stacklevel=2,
            )


def finish(chip: nn.Module) -> None:
    """Makes one chip of the layers, and mends what a model expects of its float ones."""
    guard(chip)
    alarm = Alarm()
    for module in chip.modules():
        if isinstance(module, XbarLayer):
            module.alarm = alarm
        if hasattr(type(module), "save_pretrained"):
            vars(module).update(save_pretrained=_refuse_save_pretrained, tie_weights=_leave_tied)
        answers_itself = isinstance(module, XbarLayer) and module is not chip
        if not answers_itself and next(nn.Module.parameters(module), None) is None:
            for layer in [inner for inner in module.modules() if isinstance(inner, XbarLayer)][:1]:
                layer.keep_a_parameter()


def _leave_tied(*args: Any, **kwargs: Any) -> None:
    """A chip's weights are as tied as they can be. Transformers would look for parameters that are gone."""


def _refuse_save_pretrained(*args: Any, **kwargs: Any) -> NoReturn:
    raise RuntimeError(
        "save_pretrained would write a folder that loads without the crossbars, and with random weights in "
        "their place; use torch_xbar.save and torch_xbar.load for a chip"
    )


_CONSTANT = "it multiplies by a buffer, which counts as a constant; make that a parameter to convert it"
# A large model's odd matrix, such as a gate's, is not worth a warning once a run has shown what it does.
_NEGLIGIBLE = 0.1


def report_digital(chip: nn.Module, discovery: Discovery, excluded: set[Place], *, traced: bool) -> None:
    """Notes why weights stay digital, and warns of them. `traced` is whether the model ran on an example."""
    for name, _ in unregistered(chip):
        warnings.warn(f"layer {name!r} stays digital: {UNREGISTERED}", stacklevel=2)
    paths, tracer = {module: name for name, module in chip.named_modules()}, discovery.tracer
    tables, left = tracer.tables - tracer.touched - discovery.findings.keys(), {}
    ran = {place.module for place in tracer.read}
    for place, count in digital_matrices(chip).items():
        # Quantisation libraries keep a second copy of a weight, for export.
        spare = place.name in buffer_table(place.module) and place not in tracer.read and place.module in ran
        if place in tables or spare:
            mark_matrix(place, False)
        elif getattr(place.module, REASON, None) != EXCLUDED and place not in excluded:
            left[place] = count
    constants = [place for place in discovery.constants if place.name not in unsaved_buffers(place.module)]
    for places, reason in ((left, UNTRACED), (excluded, EXCLUDED), (constants, _CONSTANT)):
        for place in places:
            if place.module in paths and not hasattr(place.module, REASON):
                setattr(place.module, REASON, reason)

    share = sum(left.values()) / (sum(left.values()) + analog_weights(chip))
    telling = [
        f"{paths[place.module]}.{place.name}".lstrip(".")
        for place in left
        if place.module in paths
        and (share > _NEGLIGIBLE or place not in tracer.touched or isinstance(place.module, LAYERS))
    ]
    if telling or share > 0.5:
        remedy = (
            "see register_layer" if traced else "pass an example= input or calibration= data to find them"
        )
        warnings.warn(
            f"{share:.1%} of the matrix weights stay digital and have no defects, since no product that a "
            f"crossbar can hold was seen with {listed(telling) or 'them'}; {remedy}",
            stacklevel=2,
        )
