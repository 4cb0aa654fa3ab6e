"""What a step of "fast" asks of a GPU: operations, waits and the prior's bytes. It counts them on the CPU.

With DTMP_KERNELS=triton TRITON_INTERPRET=1 it counts the Triton kernels too.
"""

import contextlib
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch._support import tensors
from dtmp_torch.kernels.cpu import library
from dtmp_torch.priors import band_net, quiet, shrinkage
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo.messages import Message

_READS = "item", "tolist", "numpy", "cpu", "nonzero", "__bool__", "__float__", "__int__", "__index__"


class Operations(TorchDispatchMode):
    """Counts the operations that are not mere views, and the bytes of their tensors. A Triton launch is one."""

    def __init__(self, dry: bool = False) -> None:
        super().__init__()
        self.count, self.bytes, self._dry = 0, 0, dry

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._dry and func.namespace == "dtmp_torch":  # the interpreter is slow, and the sizes are known
            result = [torch.empty(size, dtype=args[4]) for size in args[3]]
        else:
            result = func(*args, **(kwargs or {}))
        if not func.is_view and "_unsafe_view" not in str(func):
            used = [x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)]
            self.count, self.bytes = self.count + 1, self.bytes + sum(map(_bytes, used))
        return result


class Waits(TorchFunctionMode):
    """Counts the times that Python reads a tensor."""

    count = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += getattr(func, "__name__", "") in _READS
        return func(*args, **(kwargs or {}))


def _bytes(x: torch.Tensor) -> int:
    return min(x.numel() * x.element_size(), x.untyped_storage().nbytes())


@contextlib.contextmanager
def as_on_a_gpu(triton: bool) -> Iterator[None]:
    """Have CPU tensors take a GPU's branches."""
    with (
        mock.patch.object(library, "current", lambda: None),
        mock.patch.multiple(tensors, CHEAP_TO_ASK=(), EMULATES_GPU=triton),
    ):
        yield


def of_a_step(triton: bool, method: str = "fast", shakes: bool = False) -> tuple[int, int]:
    """The operations and the waits of an eager step with the default settings."""
    detail = 0.2 * torch.rand(48, 68, generator=torch.Generator().manual_seed(0))
    video = GeneratedVideo((48, 68), seed=2).clip(39)[0] + detail  # not so crowded that a pan is looked for
    video = torch.stack([frame[:, 2 * (shakes and t > 32) :][:, :64] for t, frame in enumerate(video)])
    op = dtmp.FrameDCT((48, 64), 0.5)
    with as_on_a_gpu(False):
        y, stream = op.A(video).unbind(), dtmp.OnlineSeparator(op, method)
        stream.warm_up(torch.stack(y[:33]))
        for row in y[33:37]:
            stream.step(row)
    with as_on_a_gpu(triton):
        stream.step(y[37])
        with Operations() as operations, Waits() as waits:
            stream.step(y[38])
    return operations.count, waits.count


def of_the_prior(triton: bool, shape: tuple[int, int] = (240, 320)) -> float:
    """The bytes that its operations read and write, over those of its inputs and outputs."""

    def call(frame: torch.Tensor, counter: Operations) -> int:
        given = Message(frame, torch.ones(1, 1, 1)), frame.clone(), frame.clone(), shrinkage.no_excess(frame)
        weights = band_net.shipped("frame", frame.dtype, frame.device)
        with counter:
            shrunk = shrinkage.shrink(weights, *given, quiet.Limits())
        return sum(map(_bytes, tensors.leaves((given, shrunk))))

    with as_on_a_gpu(triton):
        call(torch.zeros(1, 8, 8), Operations())  # which makes the constants, and tries the kernels
        needed = call(torch.zeros(1, *shape), counter := Operations(dry=True))
    return counter.bytes / needed


def main() -> None:
    print(common.header("Kernels", '"fast": operations, waits', "After a knock", '"best"', "The prior's bytes"))
    for triton in (True, False) if tensors.EMULATES_GPU else (False,):
        counts = of_a_step(triton), of_a_step(triton, shakes=True), of_a_step(triton, "best")
        steps = ("{}, {}".format(*each) for each in counts)
        print(common.row(["Triton" if triton else "torch", *steps, f"{of_the_prior(triton):.1f}×"]))


if __name__ == "__main__":
    main()
