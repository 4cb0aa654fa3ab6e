"""Separate a stream frame by frame."""

import torch
from torch import Tensor

from dtmp_torch import _checks, _solving, _streaming, methods
from dtmp_torch._fusion import fusing
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.methods.base import Method
from dtmp_torch.operators import DenseOperator, FrameDCT, VideoDCT, patterns
from dtmp_torch.operators.binding import bindable
from dtmp_torch.results import Callback, Result
from dtmp_torch.turbo.linear import LinearStep


class OnlineSeparator:
    """Separate frames as their measurements arrive, in constant memory.

    Each frame starts from the one before it. Gradients reach the measurements and the denoiser of the current
    call, and stop at what the stream remembers.

    Args:
        op: an operator that measures each frame on its own.
        method: a name, or the dataclass of settings from `dtmp_torch.methods` that a name stands for.
        iterations: the most iterations for one frame: the method's `frame_iterations`.
        tolerance: the method's `frame_tolerance`.
        start: the number of the first frame to come, as it was given to `op.A`.
        frozen: stop the background from learning after the warm-up. It is an attribute, and can change at any time.
        compile: fuse the step's kernels with `torch.compile`. The first steps then take about a minute, which pays
            off over thousands of frames. Without a compiler it warns once and goes on as it is.

    The other arguments are those of `separate`.
    """

    def __init__(
        self,
        op: object,
        method: str | Method = "fast",
        *,
        rank: int | None = None,
        noise_std: float | None = None,
        iterations: int | None = None,
        tolerance: float | None = None,
        image_denoiser: Denoiser | None = None,
        callback: Callback | None = None,
        start: int = 0,
        mask_threshold: float | None = None,
        frozen: bool = False,
        compile: bool = False,
    ) -> None:
        if isinstance(op, (VideoDCT, DenseOperator)) and len(op.shape) == 3:
            raise TypeError(
                f"a stream needs an operator that measures each frame on its own, such as FrameDCT; got {op!r}"
            )
        settings = {"rank": rank, "noise_std": noise_std, "frame_iterations": iterations, "frame_tolerance": tolerance}
        self._op = bindable(op)
        self._method = methods._resolve(
            method, settings | {"image_denoiser": image_denoiser, "mask_threshold": mask_threshold}, "online"
        )
        self._callback = callback
        self.frozen = frozen
        self._compile = compile
        if compile and not (self._method._fuses and isinstance(self._op, FrameDCT)):
            raise ValueError(f"compile is for method 'fast' with FrameDCT, not for {self._method.name!r} with {op!r}")
        self._next = _checks.integer("start", start, 0, patterns.LAST_FRAME)
        self._seen = 0
        self._state: _streaming.State | None = None

    @property
    def next_frame(self) -> int:
        """The number of the frame that the next call takes."""
        return self._next

    def warm_up(self, y: Tensor) -> Result:
        """Solve the next frames (T, m) offline, and go on from them. Whatever was learnt before is dropped."""
        linear = _solving.linear_step(y, self._op, self._next)
        _solving.check_rank(self._method._opener(), linear)
        return self._open(linear)

    def step(self, y: Tensor) -> Result:
        """Separate the next frame from its measurements (m,). If it raises, the stream is as it was."""
        if _checks.finite("y", y).ndim == 0:
            raise ValueError("step takes the measurements of one frame, (m,), but y is a single number")
        y = y[..., None, :]
        if self._state is None:
            return self._open(_solving.linear_step(y, self._op, self._next))._frame(0)
        self._check_like_before(y, self._state.noise.variance)
        state = self._state
        if not self.frozen:
            state = state._replace(method=self._method._tidy(state.method, self._seen))
        with fusing(self._compile):
            if self._compile and isinstance(self._op, FrameDCT) and y.device.type != "cpu" and self._callback is None:
                frame = torch.full((), self._next, device=y.device)
                state, result = _streaming.whole_step(self._method, state, self._op, y, frame, self.frozen)
            else:  # on a CPU the pieces are compiled apart, so that a quiet frame can stop early
                linear = _solving.linear_step(y, self._op, self._next)
                state, result = _streaming.advance(self._method, state, linear, self._callback, self.frozen)
        _solving.check_solved(result.frames, self._method)
        self._state, self._next, self._seen = state, self._next + 1, self._seen + 1
        return result._frame(0)

    def _check_like_before(self, y: Tensor, held: Tensor) -> None:
        if (y.dtype, y.device) != (held.dtype, held.device):
            raise ValueError(f"y is {y.dtype} on {y.device}, but the stream is {held.dtype} on {held.device}")
        if y.shape[:-2] != held.shape[:-3]:
            wanted = (*held.shape[:-3], y.shape[-1])
            raise ValueError(f"y has shape {tuple(y[..., 0, :].shape)}, but one frame of this stream has {wanted}")

    def _open(self, linear: LinearStep) -> Result:
        self._state, result = _streaming.begin(self._method, linear, self._callback)
        self._seen = linear.sensing.shape[-3]
        self._next += self._seen
        return result
