"""Whether torch is taking derivatives, in any of its ways."""

import torch
from torch.autograd import forward_ad


def is_differentiated(x: torch.Tensor) -> bool:
    """Forward mode ignores both `requires_grad` and `torch.no_grad()`."""
    return (x.requires_grad and torch.is_grad_enabled()) or forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Whether this runs inside one of `torch.func`'s transforms."""
    return torch._C._functorch.peek_interpreter_stack() is not None
