"""The two digital helpers around a crossbar array. Removing one has its physical effect on the next call."""

from typing import Any

from torch import Tensor, nn
from torch.utils.hooks import RemovableHandle

from ..mapping.encoding import Encoding
from ..mapping.packing import Packed
from ..mapping.tiling import reorder
from .physical import Physical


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
        coefficients: Their siemens, by word line; zero elsewhere.
        constant: [tiles, width] amperes.
    """

    compensated: Tensor
    coefficients: Tensor
    constant: Tensor

    def __init__(self, compensated: Tensor | Packed, coefficients: Tensor | Packed, constant: Tensor) -> None:
        super().__init__(compensated=compensated, coefficients=coefficients, constant=constant)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if sparse := vars(self).pop("_sparse", None):  # from release 0.2
            self.set_buffers(coefficients=sparse)

    def _register(self, array: nn.Module) -> RemovableHandle:
        return array.register_forward_hook(self, prepend=True)

    def forward(self, array: Any, args: tuple[Tensor], currents: Tensor) -> Tensor:
        voltages = args[0]
        missing = self.working("coefficients", voltages).mT @ voltages.mT
        missing += self.working("constant", voltages)[..., None]
        return Encoding.of(array.hardware).add_to_net(currents, missing.mT)
