"""A pure function of tensors, recorded as a list of calls and then replayed without the Python between them.

At 320×240 that Python takes half as long as the arithmetic. A recording holds no array but constants: each replay makes
its own. Where the function reads a value to branch on it, the recording forks, and a new branch is recorded when it is
first taken. So the function may read only whole numbers and truth values, and not through `tolist` or NumPy.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import private, threads
from dtmp_torch._support.tensors import leaves, map_tensors
from dtmp_torch.kernels.cpu import calling

_MOST_PATHS = 100  # with more, all are dropped

Arrays = list[Tensor]  # the inputs, and then all others in the order in which they are made
Call = Callable[[Arrays], object]


class _Array(NamedTuple):
    """Stands for an array among the arguments of a call."""

    number: int


@dataclasses.dataclass
class _Stretch:
    """The calls from one fork to the next, or to the end. The last gives the value that decides, or the outputs."""

    calls: list[Call] = dataclasses.field(default_factory=list)
    names: list[object] = dataclasses.field(default_factory=list)  # of what they call
    held: list[Tensor] = dataclasses.field(default_factory=list)  # the constants that their kernels point to
    then: dict[object, "_Stretch"] = dataclasses.field(default_factory=dict)


def _layout(x: Tensor) -> tuple[torch.Size, tuple[int, ...], int]:
    return x.shape, x.stride(), int(x.storage_offset())


def _storage(x: Tensor) -> object:
    """The same for a tensor and for those views of it that `as_strided` can give."""
    return x.untyped_storage().data_ptr(), x.dtype, x.is_conj(), x.is_neg()


def _tensors(x: object) -> list[Tensor]:
    return [each for part in x for each in _tensors(part)] if isinstance(x, list) else leaves(x)


def _filler(tree: Any) -> Callable[[Arrays], Any]:
    """What puts the arrays in their places, in nested tuples and lists."""
    if type(tree) is _Array:
        return operator.itemgetter(tree.number)
    if not isinstance(tree, (tuple, list)) or isinstance(tree, torch.Size):
        return lambda _: tree
    parts, make = list(map(_filler, tree)), getattr(tree, "_make", type(tree))
    return lambda arrays: make([part(arrays) for part in parts])


def _view(base: int, shape: torch.Size, strides: tuple[int, ...], offset: int, arrays: Arrays) -> None:
    arrays.append(arrays[base].as_strided(shape, strides, arrays[base].storage_offset() + offset))


def _operation(func: Any, given: Callable[[Arrays], Any], names: list[str], made: list[int] | None) -> Call:
    def call(arrays: Arrays) -> Any:
        values = given(arrays)
        result = func(*values[len(names) :], **dict(zip(names, values, strict=False))) if names else func(*values)
        if made is None:
            arrays.append(result)
        else:
            arrays += [_tensors(result)[i] for i in made]
        return result

    return call


def _kernel(function: Callable[..., int], values: list[Any], pointers: list[tuple[int, int, int]]) -> Call:
    def call(arrays: Arrays) -> None:
        for place, number, offset in pointers:
            values[place] = arrays[number].data_ptr() + offset
        if function(threads.allowed(), *values):
            raise MemoryError("a kernel ran out of memory")

    return call


class _Recorder(private.DispatchMode):
    """Notes torch's operations and the kernels' calls. A view costs no call unless torch is given it."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.path, self._held = [_Stretch()], list[Tensor]()
        self._bases: dict[object, tuple[int, tuple[torch.Size, tuple[int, ...], int]]] = {}  # by their storage
        self._views: dict[object, _Array] = {}
        for x in inputs:
            self._made(x)

    def _made(self, x: Tensor) -> None:
        self._bases[_storage(x)] = len(self._held), _layout(x)
        self._held.append(x)  # so that no later one has its address

    def add(self, name: object, call: Call) -> None:
        self.path[-1].names.append(name)
        self.path[-1].calls.append(call)

    def _allocated(self, x: Tensor) -> None:
        self._made(x)
        make = calling.maker(x.shape, x.dtype)
        self.add("empty", lambda arrays: arrays.append(make()))

    def named(self, x: Any) -> Any:
        """An argument, with the number of each array in it that is no constant."""
        if isinstance(x, list):
            return list(map(self.named, x))
        if not isinstance(x, Tensor) or not x.numel() or _storage(x) not in self._bases:
            return x
        (base, whole), layout = self._bases[_storage(x)], _layout(x)
        if layout != whole and (base, layout) not in self._views:
            self._views[base, layout] = _Array(len(self._held))
            self._held.append(x)
            self.add("view", functools.partial(_view, base, *layout[:2], layout[2] - whole[2]))
        return _Array(base) if layout == whole else self._views[base, layout]

    def note_kernel(self, function: Any, values: list[Any], arrays: dict[int, Tensor], outputs: list[Tensor]) -> None:
        for x in outputs:
            if _storage(x) not in self._bases:
                self._allocated(x)
        known = {place: self._bases[_storage(x)][0] for place, x in arrays.items() if _storage(x) in self._bases}
        pointers = [(place, n, values[place] - self._held[n].data_ptr()) for place, n in known.items()]
        self.add(id(function), _kernel(function, [*values], pointers))
        self.path[-1].held += [x for place, x in arrays.items() if place not in known]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result, values = func(*args, **kwargs), [*kwargs.values(), *args]
        found, old = _tensors(result), set(map(_storage, _tensors(values)))
        made = [i for i, x in enumerate(found) if x.numel() and _storage(x) not in old]
        if func is torch.ops.aten.empty.memory_format and made and result.is_contiguous():
            self._allocated(result)
        elif made or not found or private.writes(func):
            call = _operation(
                func, _filler(self.named(values)), list(kwargs), None if made and result is found[0] else made
            )
            self.add(func, call)
            for i in made:
                self._made(found[i])
        if not found:
            if not isinstance(result, int):
                raise TypeError(f"a recorded function may read only whole numbers, and {func} gave {result!r}")
            self.path[-1].then[result] = following = _Stretch()
            self.path.append(following)
        return result


def _apart(x: Tensor) -> Tensor:
    """A copy with the same strides, so that no input shares its memory with another, or with a constant."""
    span = 1 + sum((size - 1) * step for size, step in zip(x.shape, x.stride(), strict=True))
    return x.as_strided((span,), (1,)).clone().as_strided(x.shape, x.stride())


class Tape:
    """Stands in for a function of nested tuples of tensors that the CPU kernels take."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._paths = function, 0
        self._starts: dict[object, _Stretch] = {}  # by the layout of the inputs

    def __call__(self, *inputs: Any) -> Any:
        arrays = leaves(inputs)
        layout = tuple([(x.shape, x.stride(), x.dtype) for x in arrays])
        stretch = self._starts.get(layout)
        while stretch is not None:
            for call in stretch.calls:
                found = call(arrays)
            if not stretch.then:
                return found
            stretch = stretch.then.get(found)
        with torch.inference_mode(False), torch.no_grad():  # torch 2.4 cannot make inference tensors under a recorder
            return self._record(layout, map_tensors(_apart, inputs))

    def _record(self, layout: object, inputs: tuple[Any, ...]) -> Any:
        recorder = _Recorder(leaves(inputs))
        token = calling.recorder.set(recorder.note_kernel)
        try:
            with recorder:
                outputs = self._function(*inputs)
        finally:
            calling.recorder.reset(token)
        recorder.add("outputs", _filler(map_tensors(recorder.named, outputs)))
        self._paths = (self._paths + 1) % _MOST_PATHS
        self._starts = forks = self._starts if self._paths else {}
        key = layout
        for stretch in recorder.path:  # follow the old paths as far as they are the same, and graft the rest on
            if key not in forks or forks[key].names != stretch.names or not stretch.then:
                forks[key] = stretch
                break
            forks, key = forks[key].then, next(iter(stretch.then))
        return outputs
