"""Reading a model's source for products with tensors that look like tables, such as a tied embedding.

It only raises a suspicion, for when there is no example to run: tracing settles it.
"""

import ast
import functools
import inspect
import textwrap
from collections.abc import Iterator
from types import FunctionType

from torch import nn

from ..nn.intercept.products import PRODUCT_NAMES
from ..nn.intercept.sources import own_tensor
from .replacing import is_plain
from .weights import Place, mark_matrix

Chain = tuple[str, ...]


def mark_multiplied(model: nn.Module) -> None:
    """Marks as matrices the weights that the model's source passes to a product."""
    for module in model.modules():
        for place in filter(None, (_resolve(module, chain) for _, chain in _own_operands(module))):
            if place.is_weight and place.tensor.dim() > 1 and not is_plain(place.module):
                mark_matrix(place, True)


def methods_that_multiply(module: nn.Module) -> set[str]:
    """The names of those that pass one of its attributes to a product."""
    return {method for method, _ in _own_operands(module)}


def _own_operands(module: nn.Module) -> Iterator[tuple[str, Chain]]:
    for kind in type(module).__mro__:
        if not kind.__module__.startswith(("torch.", "torch_xbar.", "builtins")):
            yield from _operands_of(kind)


def _resolve(module: nn.Module, chain: Chain) -> Place | None:
    for name in chain:
        if own_tensor(module, name) is not None:
            return Place(module, name)
        if (child := dict(module.named_children()).get(name)) is None:
            break
        module = child
    return None


@functools.lru_cache(maxsize=1024)
def _operands_of(kind: type) -> list[tuple[str, Chain]]:
    """Lists each method with an attribute of `self` that it multiplies by, as ("embed", "weight", "T")."""
    chains = []
    for name, method in vars(kind).items():
        if not isinstance(method, FunctionType) or method.__name__ == "__init__":
            continue
        try:
            nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method)))))
        except (OSError, SyntaxError, TypeError):
            continue
        names: dict[str, Chain] = dict.fromkeys(method.__code__.co_varnames[:1], ())
        for node in nodes:
            is_alias = isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)
            if is_alias and (chain := _chain(node.value, names)):  # type: ignore[attr-defined]
                names[node.targets[0].id] = chain  # type: ignore[attr-defined]
        operands = (operand for node in nodes for operand in _operands(node))
        chains += [(name, chain) for operand in operands if (chain := _chain(operand, names))]
    return chains


def _operands(node: ast.AST) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
        return [node.left, node.right]
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute)):
        return []
    name, receiver = node.func.attr, node.func.value
    own = isinstance(receiver, ast.Name) and receiver.id == "self"  # as in self.linear(x)
    if own or name not in PRODUCT_NAMES:
        return []
    if name.startswith(("addm", "baddb")):
        return node.args[-2:]
    return [receiver, *node.args[: 2 + (name == "einsum")]]


def _chain(node: ast.expr, names: dict[str, Chain]) -> Chain | None:
    if isinstance(node, ast.Name):
        return names.get(node.id)
    if isinstance(node, ast.Attribute):
        return None if (start := _chain(node.value, names)) is None else (*start, node.attr)
    if isinstance(node, ast.Subscript):
        return _chain(node.value, names)
    # What a module returns is no part of it.
    return (*start, "()") if isinstance(node, ast.Call) and (start := _chain(node.func, names)) else None
