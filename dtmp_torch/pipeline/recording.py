"""Running `stream.step` without the Python in it: as a CPU's tape, or on a GPU with one wait, and perhaps as a graph.

Nothing here knows what a step does.
"""

import copy
import functools
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support import checks, private
from dtmp_torch._support.errors import CaptureError, FallbackWarning
from dtmp_torch._support.fusion import fusable, fusing
from dtmp_torch._support.tensors import has_values, leaves, readable_without_sync
from dtmp_torch.background.segmenter import hold_objects
from dtmp_torch.kernels import branches
from dtmp_torch.kernels.cpu import library
from dtmp_torch.kernels.cpu.tape import Tape
from dtmp_torch.kernels.gpu import choice
from dtmp_torch.kernels.gpu.graph import Graph
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline import stream
from dtmp_torch.pipeline.stream import Stream
from dtmp_torch.results import Result
from dtmp_torch.turbo.linear import LinearStep

_MOST_TAPED = 2**20  # pixels in a step. Beyond that Python hardly counts, and a replay frees nothing until it ends
_MOST_GRAPHS = 4


@fusable
def flat_step(
    method: AnyMethod, op: Framewise, frozen: bool, state: Stream[Any], y: Tensor, number: Tensor
) -> tuple[Stream[Any], tuple[Any, ...], Tensor]:
    """`stream.step` for a clip of one frame, from tuples of tensors to tuples of tensors."""
    linear = LinearStep(*op.bind(y, number))
    linear.least_noise_std = op.least_noise_std
    state, result, sound = stream.step(method, state, linear, None, frozen)
    return state, tuple(tuple(x) if isinstance(x, list) else x for x in vars(result[0]).values()), sound


class Recorder:
    """Takes the steps of one stream. It changes no tensor that it is given."""

    def __init__(self, compile: bool, graph: bool) -> None:
        self.compile, self.graph, self._speculation = compile, graph, branches.Speculation()
        self._tapes: dict[object, Tape] = {}
        self._hold = Tape(hold_objects)
        self._graphs: dict[object, Graph | None] = {}  # None for a path that cannot be captured

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_tapes": {},
            "_hold": copy.copy(self._hold),
            "_graphs": {},
            "_speculation": copy.copy(self._speculation),
        }

    def takes(self, method: AnyMethod, y: Tensor, state: Stream[Any]) -> bool:
        """Whether a step is better taken here than by a plain call."""
        if method.guests():  # they may do anything
            return False
        if not readable_without_sync(y):
            return has_values(y) and not private.is_transformed()
        small = stream.pixels_of(state) <= _MOST_TAPED
        return small and kernels.serve(y, state.noise.variance, method.parameters())

    def upkeep(self, method: AnyMethod, state: Stream[Any], count: int) -> Stream[Any]:
        """What `stream.upkeep` gives."""
        return stream.upkeep(method, state, count, lambda x: (self._hold if kernels.serve(x) else hold_objects)(x))

    def step(
        self, method: AnyMethod, op: Framewise, frozen: bool, state: Stream[Any], y: Tensor, number: int
    ) -> tuple[Stream[Any], Result, bool]:
        """What `stream.step` gives, with the result as that of one frame."""
        function = functools.partial(flat_step, method, op, frozen)
        inputs = state, y.resolve_neg(), y.new_full((), number, dtype=torch.int64)
        if readable_without_sync(y):
            prior = getattr(method, "prior", None)  # a tape reads a user's weights where they lie
            key = frozen, op.shape, id(library.current()), prior and tuple(x.data_ptr() for x in prior.parameters())
            self._tapes = self._tapes if key in self._tapes else {key: Tape(function)}
            state, fields, sound = self._tapes[key](*inputs)
        elif y.is_cuda and torch.cuda.is_current_stream_capturing():
            raise RuntimeError("a step waits for the device, so it cannot be captured from outside; pass graph=True")
        else:
            speculation = copy.copy(self._speculation)
            state, fields, sound = speculation(functools.partial(self._guessing, function, frozen, inputs))
            self._speculation = speculation if sound or checks.is_finite(y) else self._speculation
        fields = (list(x) if isinstance(x, tuple) else x for x in fields)
        return state, Result(*fields), bool(sound)

    def _guessing(
        self,
        function: Callable[..., Any],
        frozen: bool,
        inputs: tuple[Any, ...],
        guesses: branches.Guesses,
        first: bool,
    ) -> Any:
        run, key = functools.partial(branches.guessing, function, guesses, self.compile), (frozen, guesses)
        if self.graph and not (torch.is_grad_enabled() and any(x.requires_grad for x in leaves(inputs))):
            if (graph := self._graphs.get(key)) is not None and not graph.fits(*inputs):
                del self._graphs[key]
            if first and key not in self._graphs:
                self._capture(run, key, inputs, all(question.shortcut for question in guesses))
            if (graph := self._graphs.get(key)) is not None:
                return graph(*inputs)
        with fusing(self.compile and not guesses):  # each other path would take minutes to compile
            return run(*inputs)

    def _capture(self, run: Callable[..., Any], key: object, inputs: tuple[Any, ...], is_usual: bool) -> None:
        self._graphs = dict(list(self._graphs.items())[1 - _MOST_GRAPHS :]) | {key: None}
        try:
            self._graphs[key] = Graph(run, *inputs)
            return
        except CaptureError:
            del self._graphs[key]
            raise
        except Exception as error:
            cause = " ".join(str(error).strip().splitlines()[:2])
        if is_usual:
            run(*inputs)  # which raises again, if the fault was not the capture's
            self._give_up_graph(cause)

    def check_graph(self, method: AnyMethod, y: Tensor) -> None:
        """Give up the graph, if it is known beforehand that no step can be captured."""
        parts = method.guests() + ["prior"] * (getattr(method, "prior", None) is not None)
        own = f"a replay would not see changes to your own {parts[0]}" if parts else None
        if self.graph and (cause := choice.graph_obstacle(y.device) or own):
            self._give_up_graph(cause)

    def _give_up_graph(self, cause: str) -> None:
        self.graph, self._graphs = False, {}
        message = f"the step cannot be captured as a graph, and runs eagerly: {cause}"
        warnings.warn(message, FallbackWarning, stacklevel=6)
