"""What surrounds a layer's crossbars: scaling and DACs before them, decoding after."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._torch.modules import buffer_table
from ..circuit.hardware import Hardware
from ..mapping.encoding import Encoding
from ..mapping.periphery.converters import dac
from ..mapping.periphery.input_slicing import slice_inputs
from ..mapping.plan import Plan
from . import counters
from .physical import Physical


class Periphery(Physical):
    """A layer's input scaling and its digital decoding.

    Attributes:
        full_scale, signed: The input that drives `v_read`, and whether inputs can be negative.
            Without calibration they are None, and each sample sets its own.
        gain, offset: [tiles, width]; see `mapping.encoding`.
        shift: [outputs], added to the bias.
        span: [tiles, width], the share of the conductance range that each column uses.
        columns: A record of the tiling's, so that it is saved.
        tuned_steps: For how many steps `tune` has trained the layer, if at all.
    """

    full_scale: Tensor | None
    signed: Tensor | None
    gain: Tensor
    offset: Tensor
    shift: Tensor
    span: Tensor
    columns: Tensor | None
    tuned_steps: Tensor | None

    def install(self, plan: Plan) -> None:
        names = ("full_scale", "signed", "gain", "offset", "shift", "span", "columns", "tuned_steps")
        self.set_buffers(**{name: getattr(plan, name) for name in names})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        buffer_table(self).setdefault("tuned_steps", None)  # older pickles lack it

    def drive(self, samples: Tensor, hardware: Hardware) -> Iterator[tuple[Tensor, Tensor]]:
        """Yields each read's [samples, channels, *space] volts, and the input that one volt stands for."""
        within = tuple(range(1, samples.dim()))
        if self.full_scale is not None and self.signed is not None:
            scale, signed = self.working("full_scale", samples), self.signed.to(samples.device)
            if hardware.dac_bits is None and not hardware.linear:
                # With no DAC to clip it, a sample beyond the calibrated range is scaled down instead:
                # the cell models describe reads, not the volts that a diverging network would apply.
                scale = scale.maximum(samples.detach().abs().amax(within, keepdim=True))
        else:
            scale = samples.detach().abs().amax(within, keepdim=True)
            scale = torch.where(scale < 1e6 * torch.finfo(scale.dtype).tiny, 1, scale)
            signed = samples.detach().amin(within, keepdim=True) < 0
        if hardware.dac_bits is None:
            yield samples * (hardware.v_read / scale), scale / hardware.v_read
            return
        unit = dac(samples / scale, hardware.dac_bits, signed, counters.watch("DAC"))
        for volts, share in slice_inputs(unit.mul_(hardware.v_read), signed, hardware):
            yield volts, scale / hardware.v_read * share

    def decode(self, currents: Tensor, voltages: Tensor, hardware: Hardware) -> Tensor:
        """Decodes [tiles, vectors, cols] amperes, driven by these volts, to [tiles, width, vectors]."""
        columns = Encoding.of(hardware).net(currents).mT * self.working("gain", currents)[..., None]
        totals = voltages.mT.sum(1, keepdim=True)
        return columns.addcmul_(self.working("offset", currents)[..., None], totals, value=-1)
