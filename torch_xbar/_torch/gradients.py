"""Whether torch is taking derivatives, in any of its ways."""

import torch
from torch.autograd import forward_ad


def is_differentiated(x: torch.Tensor) -> bool:
    """Forward mode ignores both `requires_grad` and `torch.no_grad()`."""
    return (x.requires_grad and torch.is_grad_enabled()) or forward_ad._current_level >= 0


def carries_derivatives(x: torch.Tensor) -> bool:
    """`is_differentiated`, but false for what is a constant in forward mode."""
    if not is_differentiated(x):
        return False
    if x.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(x):
        return True
    return forward_ad.unpack_dual(x).tangent is not None


def is_transformed() -> bool:
    """Whether this runs inside one of `torch.func`'s transforms."""
    return torch._C._functorch.peek_interpreter_stack() is not None
