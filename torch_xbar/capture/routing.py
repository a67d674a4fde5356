"""Connecting a model's own products to crossbar layers, and keeping those connections through saving."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import GraphModule

from .._torch.modules import MADE_FROM_GRAPH, child_table, state_hooks
from .._util.threads import every_thread
from ..nn.base import Call, XbarLayer, answering
from ..nn.geometry import Geometry
from ..nn.intercept.float_weight import new_weight_error, quietly
from ..nn.intercept.sources import TensorSource, add_source, own_tensor, remove_source, sources_of
from ..nn.layers import layer_for
from .discovery import Discovery, Finding
from .naming import CONTAINERS
from .replacing import is_plain, keep_off_fused_kernels, swap_layers
from .selection import uncompiled_name
from .snapshot import Snapshot, evaluating, leaving_no_state
from .weights import Place


def connect(chip: nn.Module, findings: Mapping[Place, Finding]) -> None:
    """Adds each finding's layers to the chip, named after their weight, as in `attn.xbar_weight`."""
    paths = {module: name for name, module in chip.named_modules()}
    for main, finding in findings.items():
        for name, layer in finding.layers.items():
            _add_layer(chip, name, layer)
        for place in finding.places:
            if own_tensor(*place) is not None:
                layers = finding.layers.values() if place.tensor is main.tensor else ()
                _add_origin(place, paths[place.module], layers, finding.mixes)
    if findings:
        _finish(chip)


def that_hold_up(chip: nn.Module, discovery: Discovery) -> dict[Place, Finding]:
    """The findings whose products really reach their layers, in one call and the next.

    A weight may change from call to call, or be fetched in a way that passes its module's table by.
    """
    before, failed = Snapshot(chip.modules()), set()
    connect(chip, discovery.findings)
    called: set[XbarLayer] = set()

    def record(call: Call) -> Tensor:
        called.add(call.layer)
        return call.exact()

    for module, call, showed in discovery.trials:
        called.clear()
        with quietly(), leaving_no_state(module), evaluating(module), answering(record), every_thread():
            call()
            call()
        for main in showed:
            layers, source = discovery.findings[main].layers.values(), sources_of(main.module).get(main.name)
            if (layers and called.isdisjoint(layers)) or (source is not None and source.missed):
                failed.add(main)
    before.restore()
    return {main: finding for main, finding in discovery.findings.items() if main not in failed}


def _add_layer(chip: nn.Module, name: str, layer: XbarLayer) -> None:
    path, _, attribute = name.rpartition(".")
    if isinstance(home := chip.get_submodule(path), CONTAINERS):
        raise ValueError("a container with only parameters cannot hold crossbar layers; wrap it in a module")
    layer.name = uncompiled_name(name)
    home.add_module(attribute, layer.eval())


def _add_origin(place: Place, path: str, layers: Iterable[XbarLayer], mixes: frozenset[str]) -> None:
    module, name = place
    if isinstance(module, XbarLayer) and name == "float_weight":
        module.derived_layers = tuple(dict.fromkeys((*module.derived_layers, *layers)))
        module.derives, module.mixes = True, module.mixes | mixes
        return
    source = sources_of(module).get(name) or TensorSource(f"{path}.{name}".lstrip("."))
    source.layers, source.mixes = list(dict.fromkeys((*source.layers, *layers))), source.mixes | mixes
    add_source(module, name, source)
    if place.tensor.is_leaf:  # training must not move what is on crossbars
        place.tensor.requires_grad_(False)


def _finish(chip: nn.Module) -> None:
    keep_off_fused_kernels(chip, {module for module in chip.modules() if sources_of(module)})
    keep_graphs_whole(chip)
    if seal not in state_hooks(chip)[-1].values():
        chip.register_load_state_dict_pre_hook(_before_loading)
        chip.register_load_state_dict_post_hook(seal)


def _origins(chip: nn.Module) -> dict[tuple[str, str], Any]:
    """Returns the tensors' origins, by the names of their module and their tensor."""
    origins: dict[tuple[str, str], Any] = {}
    for path, module in chip.named_modules():
        origins |= {(path, name): source for name, source in sources_of(module).items()}
        if isinstance(module, XbarLayer) and module.derives:
            origins[path, "float_weight"] = module
    return origins


def _layers_of(origin: Any) -> list[XbarLayer]:
    return [layer for layer in origin.crossbars() if layer is not origin]


def describe(chip: nn.Module) -> dict[str, Any]:
    """The added layers and their origins, as plain data for `rebuild`."""
    paths, origins = {module: name for name, module in chip.named_modules()}, _origins(chip)
    added = {layer for origin in origins.values() for layer in _layers_of(origin)}
    return {
        "layers": {
            name: dataclasses.asdict(layer.geometry) for layer, name in paths.items() if layer in added
        },
        "origins": [
            {
                "module": path,
                "tensor": name,
                "layers": [paths[layer] for layer in _layers_of(origin)],
                "mixes": sorted(origin.mixes),
                "digital_user": origin.digital_user,
            }
            for (path, name), origin in origins.items()
        ],
    }


def rebuild(chip: nn.Module, described: Mapping[str, Any]) -> None:
    """Gives a model the saved chip's added layers, unprogrammed, in place of any that it has."""
    for (path, name), origin in _origins(chip).items():
        _disconnect(chip, Place(chip.get_submodule(path), name), origin)
    try:
        modules = dict(chip.named_modules())
        for entry in described["origins"]:
            place = Place(modules[entry["module"]], entry["tensor"])
            if (tensor := own_tensor(*place)) is None:
                raise KeyError(f"{entry['module']}.{entry['tensor']}")
            for name in (name for name in entry["layers"] if name not in modules):
                fields = described["layers"][name].items()
                geometry = Geometry(**{key: tuple(v) if isinstance(v, list) else v for key, v in fields})  # type: ignore[arg-type]
                zeros = torch.zeros(geometry.weight_shape, device=tensor.device)
                modules[name] = layer_for(name, geometry, zeros, None)
            layers = [modules[name] for name in entry["layers"]]
            _add_origin(place, entry["module"], layers, frozenset(entry["mixes"]))
            if source := sources_of(place.module).get(place.name):
                source.digital_user = entry["digital_user"]
        for name in described["layers"]:
            _add_layer(chip, name, modules[name])
    except (KeyError, AttributeError) as error:
        raise ValueError(f"it was saved for another architecture: the model has no {error}") from None
    if described["origins"]:
        _finish(chip)


def _disconnect(chip: nn.Module, place: Place, origin: Any) -> None:
    layers = set(_layers_of(origin))
    for module in list(chip.modules()):
        for name in [name for name, child in child_table(module).items() if child in layers]:
            delattr(module, name)
    if isinstance(origin, XbarLayer):
        origin.derived_layers = ()
    else:
        remove_source(*place)


def _before_loading(chip: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A chip's state brings its own choice of what is digital. A float model's cannot change a weight."""
    own = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
    programmed = {
        key.removesuffix("array.conductance").rstrip(".") for key in own if key.endswith("array.conductance")
    }
    paths, origins = {module: name for name, module in chip.named_modules()}, _origins(chip)
    if not programmed:
        for (path, name), origin in origins.items():
            given, tensor = own.get(f"{path}.{name}".lstrip(".")), own_tensor(chip.get_submodule(path), name)
            if given is not None and tensor is not None and not torch.equal(given.to(tensor), tensor):
                raise new_weight_error(origin.name)
        return
    for (path, name), origin in origins.items():
        layers = {paths[layer] for layer in _layers_of(origin)}
        if layers and not layers & programmed and f"{path}.{name}".lstrip(".") in own:
            _disconnect(chip, Place(chip.get_submodule(path), name), origin)
    swap_layers(chip, {module for module, name in paths.items() if name in programmed and is_plain(module)})


def seal(chip: nn.Module, *_: Any) -> None:
    """From now on, a product that matches no layer because its weight has changed is an error."""
    for module in chip.modules():
        for name, source in sources_of(module).items():
            source.seal(Place(module, name).tensor)


def keep_graphs_whole(chip: nn.Module) -> None:
    for module in chip.modules():
        if isinstance(module, GraphModule):
            vars(module)["__deepcopy__"] = functools.partial(_deepcopy, module)
            vars(module)["__reduce_ex__"] = functools.partial(_reduce, module)


def _state(module: GraphModule) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if name not in MADE_FROM_GRAPH}


def _deepcopy(module: GraphModule, memo: dict[int, Any]) -> GraphModule:
    twin = type(module).__deepcopy__(module, memo)
    vars(twin).update(copy.deepcopy(_state(module), memo))
    return twin


def _reduce(module: GraphModule, protocol: int) -> tuple[Any, ...]:
    """Unpickling traces the code again, so it gets placeholders first and the real attributes afterwards."""
    placeholders = {
        node.target: _placeholder(operator.attrgetter(node.target)(module))
        for node in module.graph.nodes
        if node.op in ("get_attr", "call_module")
    }
    return _unchanged, (GraphModule(placeholders, copy.deepcopy(module.graph)),), _state(module)


def _placeholder(value: Any) -> Any:
    if isinstance(value, Tensor):
        return nn.Parameter(torch.empty(0))
    return nn.Module() if isinstance(value, nn.Module) else value


def _unchanged(module: GraphModule) -> GraphModule:
    return module
