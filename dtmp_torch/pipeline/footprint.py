"""The memory that an offline solve takes."""

import math

from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import tensors
from dtmp_torch._support.memory import require_memory
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.operators.framewise import Framewise

# What an offline solve takes beyond its method's `clip_copies`, in clips: for the patterns and residuals at rate 1,
# without and with the kernels; for holding a finished state on a GPU; and for any other operator than `Framewise`.
_COPIES_BY_RATE, _HELD, _GENERAL = (14, 4), 8, 10
_PIECE_COPIES = 45  # of the pixels that plain torch works on at once


def memory_for(shape: tuple[int, ...], like: Tensor, method: AnyMethod, op: object) -> float:
    """The bytes that an offline solve takes at most, for a clip of `shape` and measurements `like` these."""
    pixels, frame = math.prod(shape), math.prod(shape) // max(1, shape[-3])
    compiled = method.traits.on_kernels and isinstance(op, Framewise) and kernels.serve(like.detach())
    merged = 4 * method.traits.anneals * len(method.guests())
    copies = method.traits.clip_copies + merged + getattr(op, "rate", 1) * _COPIES_BY_RATE[compiled]
    copies += _HELD * (like.device.type not in tensors.CHEAP_TO_ASK) + _GENERAL * (not isinstance(op, Framewise))
    piece = max(3 * frame, min(3 * pixels, tensors.piece_pixels(like.device)))
    working = method.traits.working_frames * frame if compiled else _PIECE_COPIES * piece
    return like.element_size() * (copies * pixels + working)


def check_memory(shape: tuple[int, ...], like: Tensor, method: AnyMethod, op: object, warm_up: bool = False) -> None:
    """Refuse a clip that is too large to solve at once."""
    advice = "warm up on fewer frames" if warm_up else "solve it as a stream, with --online or OnlineSeparator"
    needed = memory_for(shape, like, method, op) if math.prod(shape) else 0
    require_memory(needed, f"solving a clip of {tuple(shape)} offline", advice, like.device)
