"""A pure function of tensors, captured as a CUDA graph and then replayed."""

import gc
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from dtmp_torch._support import private
from dtmp_torch._support.errors import CaptureError
from dtmp_torch._support.tensors import leaves, map_tensors

_INVERSES = "linalg_inv_ex", "_linalg_solve_ex"
_PRODUCTS = "mm", "addmm", "bmm", "baddbmm", "mv", "addmv", "dot"
# After torch 2.11, dropping one graph can free the workspace that cuBLAS uses in another.
_LINEAR_ALGEBRA = _INVERSES if torch.__version__ < "2.12" else _INVERSES + _PRODUCTS
_SURVIVES_A_FAILED_CAPTURE = torch.__version__ >= "2.14"  # pytorch/pytorch#172390
_LOCK = threading.Lock()


class Operands(private.DispatchMode):
    """Keeps alive the constants that a function reads, which a cache may drop, and notes what a graph must not do."""

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self.device, self.held, self.fault = device, dict[int, Tensor](), ""
        self._made: set[int] = set()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = func.overloadpacket.__name__, _tensors([args, list((kwargs or {}).values())])
        self.held |= {id(x): x for x in given if _place(x) not in self._made}
        result = func(*args, **(kwargs or {}))
        made = _tensors(result)
        self._made |= set(map(_place, made)) - set(map(_place, given))
        if name in _LINEAR_ALGEBRA:
            self.fault = f"it has a matrix product or an inverse ({name})"
        elif name == "_local_scalar_dense" or any(x.device != self.device for x in given + made):
            self.fault = f"it waits for the device, or copies to it ({name})"
        return result


def _tensors(value: object) -> list[Tensor]:
    return [x for part in value for x in _tensors(part)] if isinstance(value, (list, tuple)) else leaves(value)


def _place(x: Tensor) -> int:
    return 0 if x.is_meta or type(x) is not Tensor else x.untyped_storage().data_ptr()


def _plans(device: torch.device) -> int:
    """How many plans cuFFT has, or -1 if its cache is full. A graph uses some, and cannot keep them alive."""
    cache = torch.backends.cuda.cufft_plan_cache[device]
    return cache.size if cache.size < cache.max_size else -1


def record(run: Callable[[], Any], device: torch.device) -> tuple[Callable[[], None], Any]:
    """Capture a call that has been made before. Gives what repeats it, and the tensors in which it then ends."""
    with _LOCK, torch.cuda.device(device):
        graph, side, own = torch.cuda.CUDAGraph(), torch.cuda.Stream(), torch.cuda.current_stream()
        collecting, begun = gc.isenabled(), False
        side.wait_stream(own)
        gc.disable()  # a collection could drop another graph, which no capture survives
        try:
            with torch.cuda.stream(side):
                run()
                side.synchronize()
                begun = True
                graph.capture_begin(capture_error_mode="thread_local")  # or other threads' calls to CUDA would fail
                try:
                    outputs = run()
                finally:
                    graph.capture_end()
        except BaseException as error:
            if begun and isinstance(error, Exception) and not _SURVIVES_A_FAILED_CAPTURE:
                cause = " ".join(str(error).splitlines()[:1])
                raise CaptureError(
                    f"the step could not be captured as a CUDA graph: {cause}. In torch "
                    f"{torch.__version__} that leaves CUDA's allocator and random generator unsound, so start the "
                    "program again with graph=False or --no-graph, or use torch 2.14 or later"
                ) from error
            graph.reset()
            raise
        finally:
            if collecting:
                gc.enable()
            own.wait_stream(side)
    return graph.replay, outputs


def _copy(targets: list[Tensor], sources: list[Tensor]) -> None:
    for dtype in {x.dtype for x in targets}:  # one launch for each
        private.copy_each([x for x in targets if x.dtype == dtype], [x for x in sources if x.dtype == dtype])


class Graph:
    """Its buffers are its own: inputs are copied in and outputs are copied out, so a replay changes no caller's tensor.

    It raises if the function cannot be captured.
    """

    def __init__(self, function: Callable[..., Any], *inputs: Any) -> None:
        self._device = device = leaves(inputs)[0].device
        with torch.inference_mode(False), torch.no_grad():
            buffers = map_tensors(lambda x: x.clone(memory_format=torch.contiguous_format), inputs)

            def run() -> Any:
                with self._operands:
                    return map_tensors(Tensor.contiguous, function(*buffers))

            function(*buffers)  # it compiles the kernels, tries them, and makes the constants and the plans
            self._operands = Operands(device)
            run()
            if self._operands.fault or _plans(device) < 0:
                raise RuntimeError(self._operands.fault or "cuFFT's cache of plans is full")
            self._operands = Operands(device)
            self._replay, self._outputs = record(run, device)
        self._buffers, self._plans = leaves(buffers), _plans(device)

    def fits(self, *inputs: Any) -> bool:
        """Whether it can be replayed on these, or has to be captured again."""
        last, self._plans = self._plans, _plans(self._device)
        pairs = zip(self._buffers, leaves(inputs), strict=True)
        return self._plans >= last and all(
            (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device) for a, b in pairs
        )

    def __call__(self, *inputs: Any) -> Any:
        outputs = map_tensors(torch.empty_like, self._outputs)
        with torch.no_grad():
            _copy(self._buffers, leaves(inputs))
            self._replay()
            _copy(leaves(outputs), leaves(self._outputs))
        return outputs
