"""Whether a tensor has real memory of its own."""

import torch
from torch import Tensor

_PLAIN = (Tensor, torch.nn.Parameter)


def address_of(x: Tensor, device: torch.device | None = None) -> int:
    """Where a plain tensor's values lie in the memory of the CPU or a `device`, or 0: the one gate before a pointer.

    It is 0 for autograd's zero tensors and batched gradients, for the wrappers of `torch.func`, for sparse, nested and
    empty tensors, and for any subclass, whose own `__torch_function__` a kernel would pass over.
    """
    if type(x) not in _PLAIN or not (x.is_cpu if device is None else x.device == device) or x.is_nested:
        return 0
    try:
        return x.data_ptr()
    except RuntimeError:
        return 0


def check_storage(name: str, x: Tensor) -> None:
    """Refuse a tensor that is not dense, or whose memory was taken away: torch itself would read past its end."""
    if x.layout != torch.strided or x.is_nested or x.is_quantized:
        kind = "nested" if x.is_nested else "quantised" if x.is_quantized else str(x.layout)
        raise TypeError(f"{name} is a {kind} tensor; make it a dense one")
    if torch.compiler.is_compiling() or not (type(x) in _PLAIN and x.numel()) or x.is_meta:
        return
    try:
        storage = x.untyped_storage()
    except RuntimeError:  # it wraps another tensor
        return
    if x.is_contiguous():
        last = x.numel() - 1
    else:
        last = sum((size - 1) * step for size, step in zip(x.shape, x.stride(), strict=True))
    if storage.nbytes() < (x.storage_offset() + last + 1) * x.element_size():
        raise ValueError(f"{name} has shape {tuple(x.shape)}, but its storage was cut to {storage.nbytes()} bytes")
