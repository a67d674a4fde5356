"""The two digital helpers around a crossbar array. Removing one has its physical effect on the next call."""

from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from .._torch.modules import buffer_table
from .._util.modes import plain_tensors
from ..mapping.encoding import Encoding
from ..mapping.tiling import SparseTiles, reorder
from .physical import Physical, watched


class ArrayHook(Physical):
    _handle: RemovableHandle | None = None

    def attach(self, array: nn.Module) -> None:
        """Registers this hook on `array`, once."""
        self.remove()
        self._handle = self._register(array)

    def remove(self) -> None:
        """Stops this hook from running. Its tensors stay, so it can be attached again."""
        if self._handle is not None:
            self._handle.remove()

    def _register(self, array: nn.Module) -> RemovableHandle:
        raise NotImplementedError


class RowShuffle(ArrayHook):
    """A forward pre-hook that routes input `order[tile, r]` to word line r."""

    order: Tensor

    def _register(self, array: nn.Module) -> RemovableHandle:
        return array.register_forward_pre_hook(self, prepend=True)

    def forward(self, array: nn.Module, args: tuple[Tensor]) -> tuple[Tensor]:
        return (reorder(args[0].mT, self.order).mT,)


class Compensation(ArrayHook):
    """A forward hook that adds an estimate of each column's missing current.

    Attributes:
        compensated: [tiles, rows, width], the weights that cost a digital multiply-add.
        coefficients: Their siemens, by word line; zero elsewhere. A very large layer keeps them without the
            zeros until they are asked for by this name.
        constant: [tiles, width] amperes.
    """

    compensated: Tensor
    coefficients: Tensor
    constant: Tensor

    def __init__(self, compensated: Tensor, coefficients: Tensor | SparseTiles, constant: Tensor) -> None:
        super().__init__(compensated=compensated)
        if isinstance(coefficients, SparseTiles):
            self._sparse = coefficients
        else:
            self.set_buffers(coefficients=coefficients)
        self.set_buffers(constant=constant)

    def coefficients_of(self, part: slice) -> Tensor:
        """Returns some tiles' coefficients, which must not be written to."""
        sparse = vars(self).get("_sparse")
        return self.coefficients[part] if sparse is None else sparse.dense(part).to(self.constant.device)

    def __getattr__(self, name: str) -> Any:
        if name == "coefficients" and "_sparse" in vars(self):
            with plain_tensors():
                buffer_table(self)[name] = watched(self.coefficients_of(slice(None)))
            vars(self).pop("_sparse", None)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "coefficients" and vars(self).pop("_sparse", None):
            buffer_table(self)[name] = None
        super().__setattr__(name, value)

    def _save_state(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        getattr(self, "coefficients")  # noqa: B009 (a state dict's tensors are the module's own)
        super()._save_state(destination, prefix, keep_vars)

    def _register(self, array: nn.Module) -> RemovableHandle:
        return array.register_forward_hook(self, prepend=True)

    def forward(self, array: Any, args: tuple[Tensor], currents: Tensor) -> Tensor:
        voltages = args[0]
        missing = self.working("coefficients", voltages).mT @ voltages.mT
        missing += self.working("constant", voltages)[..., None]
        return Encoding.of(array.hardware).add_to_net(currents, missing.mT)
