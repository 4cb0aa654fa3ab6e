"""A pure function of tensors, recorded as a list of calls and then replayed without the Python between them.

At 320×240 that Python takes half as long as the arithmetic. Where the function reads a value to branch on it, the
recording forks, and a new branch is recorded when it is first taken. So the function may read only whole numbers and
truth values, and not through `tolist` or NumPy. The outputs of each replay are its own.
"""

import array
import collections
import ctypes
import dataclasses
import functools
import itertools
import operator
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import private, threads
from dtmp_torch._support.tensors import leaves, map_tensors
from dtmp_torch.kernels.cpu import arithmetic, calling

_MOST_PATHS = 100  # with more, all are dropped
_READERS: dict[torch.dtype, Any] = {torch.bool: ctypes.c_bool, torch.int64: ctypes.c_int64}

# Arrays are numbered as they are made, after the inputs. Number 0 is at address 0, and stands for the constants.
# A replay knows the address of each, and has a tensor for those that torch or the caller gets to see.
Run = Callable[[list[Any], "array.array[int]"], object]


class _Array(NamedTuple):
    """Stands for an array among the arguments of a call."""

    number: int


class _Call(NamedTuple):
    name: object
    uses: Sequence[int]
    run: Run | list[int]  # or the words of its arithmetic


@dataclasses.dataclass
class _Stretch:
    """The calls from one fork to the next, or to the end. The last gives the value that decides, or the outputs."""

    depth: int = 0  # how many come before it
    calls: list[_Call] = dataclasses.field(default_factory=list)
    blocks: dict[int, Tensor] = dataclasses.field(default_factory=dict)  # the arrays that it has to allocate, as "meta"
    count: int = 0  # of all that it makes
    seen: set[int] = dataclasses.field(default_factory=set)  # the arrays that are needed as tensors, here or later
    later: set[int] = dataclasses.field(default_factory=set)  # those that a later stretch uses
    held: list[Tensor] = dataclasses.field(default_factory=list)  # what its calls point to
    then: dict[object, "_Stretch"] = dataclasses.field(default_factory=dict)
    plan: list[Run] = dataclasses.field(default_factory=list)

    def planned(self, first: int, scratch: Callable[[int, int, int], Tensor]) -> list[Run]:
        """Find memory for its arrays, which are numbered from `first`, and join its runs of arithmetic."""
        last = {n: i for i, call in enumerate(self.calls) for n in call.uses} | dict.fromkeys(self.later, sys.maxsize)
        waiting, places = {n: x for n, x in self.blocks.items() if n not in self.seen}, [0] * self.count
        taken: dict[int, dict[int, int]] = collections.defaultdict(dict)  # by size: until when each block is in use
        for i, n in ((i, n) for i, call in enumerate(self.calls) for n in call.uses if n in waiting):
            blocks = taken[size := 1 << (waiting.pop(n).nbytes - 1).bit_length()]
            blocks[k := next(k for k in itertools.count() if blocks.get(k, -1) < i)] = last[n]
            places[n - first] = scratch(size, k, self.depth + 1 if n in self.later else 0).data_ptr()
        fresh = [(n, calling.maker(x.shape, x.dtype, x.stride())) for n, x in self.blocks.items() if n in self.seen]
        self.plan = [functools.partial(_allocate, array.array("q", places), fresh)]
        for is_arithmetic, group in itertools.groupby((call.run for call in self.calls), lambda x: type(x) is list):
            runs: list[Any] = list(group)
            self.plan += [_arithmetic(list(itertools.chain(*runs)))] if is_arithmetic else runs
        return self.plan


def _allocate(places: Any, fresh: list[Any], tensors: list[Any], addresses: Any) -> None:
    tensors += [None] * len(places)
    addresses += places
    for n, make in fresh:
        tensors[n] = x = make()
        addresses[n] = x.data_ptr()


def _arithmetic(words: list[int]) -> Run:
    function, program = calling.function("arithmetic")[0], array.array("q", words)
    count = len(words) // arithmetic.WORDS
    return lambda _, addresses: function(1, count, program.buffer_info()[0], addresses.buffer_info()[0])


def _layout(x: Tensor) -> tuple[torch.Size, tuple[int, ...], int]:
    return x.shape, x.stride(), int(x.storage_offset())


def _storage(x: Tensor) -> object:
    """The same for a tensor and for those views of it that `as_strided` can give."""
    return x.untyped_storage().data_ptr(), x.dtype, x.is_conj(), x.is_neg()


def _tensors(x: object) -> list[Tensor]:
    return [each for part in x for each in _tensors(part)] if isinstance(x, list) else leaves(x)


def _filler(tree: Any) -> Callable[[list[Any]], Any]:
    """What puts the tensors in their places, in nested tuples and lists."""
    if type(tree) is _Array:
        return operator.itemgetter(tree.number)
    if not isinstance(tree, (tuple, list)) or isinstance(tree, torch.Size):
        return lambda _: tree
    parts, make = list(map(_filler, tree)), getattr(tree, "_make", type(tree))
    return lambda tensors: make([part(tensors) for part in parts])


def _operation(func: Any, given: Callable[[list[Any]], Any], names: list[str], made: dict[int, int]) -> Run:
    def run(tensors: list[Any], addresses: Any) -> Any:
        values = given(tensors)
        result = func(*values[len(names) :], **dict(zip(names, values, strict=False))) if names else func(*values)
        for i, n in made.items():
            tensors[n] = x = result if type(result) is Tensor else _tensors(result)[i]
            addresses[n] = x.data_ptr()
        return result

    return run


def _kernel(function: Callable[..., int], values: list[Any], pointers: list[tuple[int, int, int]]) -> Run:
    def run(_: object, addresses: Any) -> None:
        for place, number, offset in pointers:
            values[place] = addresses[number] + offset
        if function(threads.allowed(), *values):
            raise MemoryError("a kernel ran out of memory")

    return run


class _Recorder(private.DispatchMode):
    """Notes torch's operations and the kernels' calls. A view costs no call unless torch is given it."""

    def __init__(self, inputs: list[Tensor]) -> None:
        super().__init__()
        self.path, self._held, self._addresses = [_Stretch()], list[Tensor](), array.array("q", [0])
        self._bases: dict[object, tuple[int, tuple[torch.Size, tuple[int, ...], int]]] = {}  # by their storage
        self._views: dict[object, int] = {}
        for x in inputs:
            self._made(x)
        self.path[0].count = 0

    def _made(self, x: Tensor, allocated: bool = False) -> int:
        self._held.append(x)  # so that no later one has its address
        self._addresses.append(x.data_ptr())
        self._bases.setdefault(_storage(x), (number := len(self._held), _layout(x)))
        self.path[-1].count += 1
        if allocated:
            self.path[-1].blocks[number] = torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device="meta")
        return number

    def add(self, name: object, uses: Sequence[int], run: Run | list[int]) -> None:
        self.path[-1].calls.append(_Call(name, uses, run))
        for stretch in self.path[:-1]:
            stretch.later.update(uses)

    def _located(self, x: Tensor) -> tuple[int, int]:
        number = self._bases.get(_storage(x), (0,))[0]
        self.path[-1].held += [] if number else [x]
        return number, x.data_ptr() - self._addresses[number]

    def named(self, x: Any) -> Any:
        """An argument, with the number of each array in it that is no constant."""
        if isinstance(x, list):
            return list(map(self.named, x))
        if not isinstance(x, Tensor) or not x.numel() or _storage(x) not in self._bases:
            return x
        (base, whole), layout = self._bases[_storage(x)], _layout(x)
        for stretch in self.path:
            stretch.seen.add(base)
        if layout != whole and (base, layout) not in self._views:
            view, shape, strides, offset = self._views.setdefault((base, layout), self._made(x)), *layout

            def run(tensors: list[Any], _: object) -> None:
                tensors[view] = tensors[base].as_strided(shape, strides, tensors[base].storage_offset() + shift)

            shift = offset - whole[2]
            self.add("view", (), run)
        return _Array(base if layout == whole else self._views[base, layout])

    def note_kernel(self, function: Any, values: list[Any], arrays: dict[int, Tensor]) -> None:
        pointers = [(place, *self._located(x)) for place, x in arrays.items()]
        self.add(id(function), [n for _, n, _ in pointers], _kernel(function, [*values], pointers))

    def _is_lowered(self, func: Any, out: Tensor, args: Any, kwargs: Any) -> bool:
        """Note an operation as arithmetic, and run that too, so that the recording rounds as its replays will."""
        steps = arithmetic.lower(func.overloadpacket.__name__, out, *args, **kwargs)
        if not steps:
            return False
        uses = [self._made(out, True), *(self._located(x)[0] for x in _tensors(list(args)))]
        words = [word for step in steps for word in arithmetic.encode(step, self._located)]
        self.add(func, uses, words)
        _arithmetic(words)([], self._addresses)
        return True

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result, values = func(*args, **kwargs), [*kwargs.values(), *args]
        found, old = _tensors(result), set(map(_storage, _tensors(values)))
        made = [i for i, x in enumerate(found) if x.numel() and _storage(x) not in old]
        if not found:
            if func is not private.ITEM or args[0].dtype not in _READERS:
                raise TypeError(f"a recorded function may read only whole numbers, and {func} gave {result!r}")
            (number, offset), read = self._located(args[0]), _READERS[args[0].dtype].from_address
            self.add(func, [number], lambda _, addresses: read(addresses[number] + offset).value)
            self.path[-1].then[result] = following = _Stretch(len(self.path))
            self.path.append(following)
        elif func is torch.ops.aten.empty.memory_format and made:
            self._made(result, True)
        elif (made or private.writes(func)) and not (made == [0] and self._is_lowered(func, found[0], args, kwargs)):
            given = _filler(self.named(values))
            self.add(func, (), _operation(func, given, list(kwargs), {i: self._made(found[i]) for i in made}))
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
        self._scratch = functools.cache(lambda size, *_: torch.empty(size, dtype=torch.uint8, device="cpu"))

    def __reduce__(self) -> tuple[Any, ...]:
        return Tape, (self._function,)  # a copy records anew

    def __call__(self, *inputs: Any) -> Any:
        given = leaves(inputs)
        layout = tuple([(x.shape, x.is_contiguous() or x.stride(), x.dtype) for x in given])
        stretch = self._starts.get(layout)
        tensors, addresses = [None, *given], array.array("q", [0, *map(Tensor.data_ptr, given)])
        while stretch is not None:
            for run in stretch.plan or stretch.planned(len(tensors), self._scratch):
                found = run(tensors, addresses)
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
        fill = _filler(map_tensors(recorder.named, outputs))
        recorder.add("outputs", (), lambda tensors, _: fill(tensors))
        self._paths = (self._paths + 1) % _MOST_PATHS
        self._starts = forks = self._starts if self._paths else {}
        key = layout
        for stretch in recorder.path:  # go along the old paths as far as they are the same, and graft the rest on
            old = forks.get(key)
            if old is None or [x[:2] for x in old.calls] != [x[:2] for x in stretch.calls] or not stretch.then:
                forks[key] = stretch
                break
            old.seen, old.later, old.plan = old.seen | stretch.seen, old.later | stretch.later, []
            forks, key = old.then, next(iter(stretch.then))
        return outputs
