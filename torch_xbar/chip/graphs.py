"""Copying and pickling the `torch.fx` graphs of a chip.

torch rebuilds a graph module from what its nodes name. That would lose the tables that lead a weight to
its crossbar layers.
"""

import copy
import functools
import operator
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import GraphModule

_MADE_FROM_THE_GRAPH = ("_graph", "_code", "_lineno_map", "_prologue_start")


def keep_graphs_whole(chip: nn.Module) -> None:
    for module in chip.modules():
        if isinstance(module, GraphModule):
            vars(module)["__deepcopy__"] = functools.partial(_deepcopy, module)
            vars(module)["__reduce_ex__"] = functools.partial(_reduce, module)


def _state(module: GraphModule) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if name not in _MADE_FROM_THE_GRAPH}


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
