"""Kernel calls that were checked once, to be made again on the same arrays."""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

from dtmp_torch._support import threads
from dtmp_torch.kernels.cpu import calling


class Tape:
    """It holds every array that its calls point to. Only the calls of kernels, and what `also` adds, are replayed."""

    def __init__(self) -> None:
        self._calls: list[tuple[Callable[..., int], list[Any]]] = []
        self._arrays: list[Tensor] = []
        self._uses: dict[int, list[tuple[list[Any], int]]] = collections.defaultdict(list)  # of each address
        self._varying: list[list[tuple[list[Any], int]]] = []

    @contextlib.contextmanager
    def recording(self) -> Iterator[None]:
        """Note the calls of this block, which are also made. Their inputs must be dense."""
        token = calling.recorder.set(self._note)
        try:
            yield
        finally:
            calling.recorder.reset(token)

    def _note(self, function: Callable[..., int], values: list[Any], arrays: dict[int, Tensor]) -> None:
        self._calls.append((function, values))
        for place, array in arrays.items():
            self._arrays.append(array)
            self._uses[array.data_ptr()].append((values, place))

    def also(self, work: Callable[[], object]) -> None:
        """Do some other work at this point of each replay."""

        def call(_: int) -> int:
            work()
            return 0

        self._calls.append((call, []))

    def vary(self, recorded: Iterable[Tensor]) -> None:
        """Name the recorded arrays for which each replay is given others."""
        self._varying = [self._uses[array.data_ptr()] for array in recorded]

    def replay(self, arrays: Sequence[Tensor]) -> None:
        """Make the calls again. Each array must be dense and plain, with the dtype and size of the recorded one."""
        for uses, array in zip(self._varying, arrays, strict=True):
            for values, place in uses:
                values[place] = array.data_ptr()
        count = threads.allowed()
        for function, values in self._calls:
            if function(count, *values):
                raise MemoryError("a kernel ran out of memory")
