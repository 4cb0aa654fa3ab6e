"""Separate a stream frame by frame."""

from typing import Any

import torch
from torch import Tensor

from dtmp_torch import _checks, _solving, _streaming, kernels, methods
from dtmp_torch._fusion import fusing
from dtmp_torch._tensors import keep_heap
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.io import archive, stream_state
from dtmp_torch.io.files import PathLike
from dtmp_torch.methods.base import Method
from dtmp_torch.operators import DenseOperator, FrameDCT, VideoDCT, patterns
from dtmp_torch.operators.binding import bindable
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.priors import BandNet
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
        compile: fuse the step with `torch.compile`, wherever the CPU kernels do not run it. The first steps then take
            about a minute, which pays off over thousands of frames. Without a compiler it warns once and goes on.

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
        prior: BandNet | None = None,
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
            method,
            settings | {"image_denoiser": image_denoiser, "prior": prior, "mask_threshold": mask_threshold},
            "online",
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

    def warm_up(self, y: Tensor, lost: Tensor | None = None) -> Result:
        """Solve the next frames (T, m) offline, and go on from them. Whatever was learnt before is dropped."""
        op = _solving.suited(self._op, y)
        result = self._open(_solving.clip_step(self._method._opener(), y, op, self._next, lost))
        self._op = op
        return result

    def step(self, y: Tensor, lost: Tensor | None = None) -> Result:
        """Separate the next frame from its measurements (m,). If it raises, the stream is as it was.

        `lost` is True where a reading is missing; the value of `y` there is ignored, and may be NaN.
        """
        axes = 2 if isinstance(self._op, Framewise) and len(self._op.shape) == 3 else 1
        if _checks.floating("y", y).ndim < axes:
            raise ValueError(f"y has shape {tuple(y.shape)}, which is not that of one frame's measurements")
        y, lost = y.unsqueeze(-1 - axes), lost.unsqueeze(-1 - axes) if isinstance(lost, Tensor) else lost
        if self._state is None:
            return self._open(_solving.linear_step(y, self._op, self._next, lost))._frame(0)
        self._check_like_before(y, self._state.noise.variance, axes)
        with _solving.threads_for(self._method, y, None if self._compile else self._state.watch.chance.numel() * 4):
            state, result = self._advance(self._state, y, lost)
            _solving.check_solved(result.frames, self._method)
        self._state, self._next, self._seen = state, self._next + 1, self._seen + 1
        return result._frame(0)

    def _advance(self, state: _streaming.State, y: Tensor, lost: Tensor | None) -> tuple[_streaming.State, Result]:
        if not self.frozen:
            state = state._replace(method=self._method._tidy(state.method, self._seen))
        fuse = self._compile and not kernels.serve(y, self._method._parameters())
        plain = y.device.type == "cpu" or self._callback is not None or lost is not None
        with fusing(fuse):
            if fuse and isinstance(self._op, FrameDCT) and not plain:
                frame = torch.full((), self._next, device=_checks.finite("y", y).device)
                return _streaming.whole_step(self._method, state, self._op, y, frame, self.frozen)
            # On a CPU the pieces are compiled apart, so that a quiet frame can stop early.
            linear = _solving.linear_step(y, self._op, self._next, lost)
            return _streaming.advance(self._method, state, linear, self._callback, self.frozen)

    def skip(self, frames: int = 1) -> None:
        """Pass over frames that the camera dropped, so that the next is decoded with its own pattern."""
        self._next += _checks.integer("frames", frames, 0)

    def save(self, path: PathLike) -> None:
        """Write all that the stream remembers to an `.npz` file that every later release reads."""
        archive.write(path, stream_state.KIND, stream_state.VERSION, *self._pack())

    def load(self, path: PathLike, device: torch.device | str = "cpu") -> None:
        """Go on from a file that a stream with the same operator, method and rank saved."""
        with archive.read(path, stream_state.KIND, stream_state.VERSION) as file:
            self._unpack(file, torch.device(device))

    def _identity(self, op: object) -> dict[str, Any]:
        own = {"method": self._method.name, "rank": self._method.rank}
        return own | (op._describe() if isinstance(op, Framewise) else {"operator": type(op).__name__})

    def _pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        arrays: dict[str, Any] = {}
        tree = None if self._state is None else stream_state.pack(self._state, arrays)
        return {"stream": self._identity(self._op), "next": self._next, "seen": self._seen, "tree": tree}, arrays

    def _unpack(self, file: archive.Archive, device: torch.device) -> None:
        header, op = file.header, self._op
        if isinstance(op, Framewise) and len(header["stream"].get("shape", ())) == 3:
            op = op._suited(torch.Size((1, 3)))
        archive.check_same(header["stream"], self._identity(op))
        following, seen = (_checks.integer(key, header[key], 0) for key in ("next", "seen"))
        state = None if header["tree"] is None else stream_state.unpack(header["tree"], file, device)
        self._op, self._state, self._next, self._seen = op, state, following, seen
        keep_heap()

    def _check_like_before(self, y: Tensor, held: Tensor, axes: int) -> None:
        if (y.dtype, y.device) != (held.dtype, held.device):
            raise ValueError(f"y is {y.dtype} on {y.device}, but the stream is {held.dtype} on {held.device}")
        if (cameras := y.shape[: -1 - axes]) != (wanted := held.shape[: -2 - axes]):
            raise ValueError(f"y has the leading axes {tuple(cameras)}, but this stream's cameras are {tuple(wanted)}")

    def _open(self, linear: LinearStep) -> Result:
        self._state, result = _streaming.begin(self._method, linear, self._callback)
        self._seen = linear.sensing.shape[-3]
        self._next += self._seen
        return result
