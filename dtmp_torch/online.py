"""Separate a stream frame by frame: the class that users hold, and under it pure functions of the stream's state."""

from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from dtmp_torch import kernels, methods, offline
from dtmp_torch._support import archive, checks
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.fusion import fusable, fusing
from dtmp_torch._support.tensors import keep_heap
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.io import stream_state
from dtmp_torch.io.region import Region, region_of
from dtmp_torch.methods.base import AnyMethod, Fields, Method, State
from dtmp_torch.operators import DenseOperator, FrameDCT, VideoDCT, patterns
from dtmp_torch.operators.binding import bindable
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.priors import BandNet
from dtmp_torch.results import Callback, Result, confined, frame_of
from dtmp_torch.scene import masks
from dtmp_torch.scene.watch import Watch
from dtmp_torch.turbo.linear import LinearStep, linear_step
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.noise import RunningNoise, last_sampled, updated

__all__ = ["OnlineSeparator"]


class Stream(NamedTuple, Generic[State]):
    """All that a stream remembers."""

    method: State
    lookout: masks.Lookout
    noise: RunningNoise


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
        method: str | AnyMethod = "fast",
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
        roi: Region | None = None,
    ) -> None:
        if isinstance(op, (VideoDCT, DenseOperator)) and len(op.shape) == 3:
            raise TypeError(
                f"a stream needs an operator that measures each frame on its own, such as FrameDCT; got {op!r}"
            )
        settings = {"rank": rank, "noise_std": noise_std, "frame_iterations": iterations, "frame_tolerance": tolerance}
        self._op = bindable(op)
        self._method = methods.resolve(
            method,
            settings | {"image_denoiser": image_denoiser, "prior": prior, "mask_threshold": mask_threshold},
            "online",
        )
        self._callback = callback
        self.frozen = frozen
        self._compile = compile
        if compile and not (self._method.traits.fuses and isinstance(self._op, FrameDCT)):
            raise ValueError(f"compile is for method 'fast' with FrameDCT, not for {self._method.name!r} with {op!r}")
        self._next = checks.integer("start", start, 0, patterns.LAST_FRAME)
        self._roi = region_of(roi, self._op.shape) if roi is not None and isinstance(self._op, Framewise) else roi
        self._seen = 0
        self._state: Stream[Any] | None = None

    @property
    def next_frame(self) -> int:
        """The number of the frame that the next call takes."""
        return self._next

    def warm_up(self, y: Tensor, lost: Tensor | None = None) -> Result:
        """Solve the next frames (T, m) offline, and go on from them. Whatever was learnt before is dropped."""
        op = offline.suited(self._op, y)
        result = self._open(offline.clip_step(self._method.opener(), y, op, self._next, lost))
        self._op = op
        return result

    def step(self, y: Tensor, lost: Tensor | None = None) -> Result:
        """Separate the next frame from its measurements (m,). If it raises, the stream is as it was.

        `lost` is True where a reading is missing; the value of `y` there is ignored, and may be NaN.
        """
        axes = 2 if isinstance(self._op, Framewise) and len(self._op.shape) == 3 else 1
        if checks.floating("y", y).ndim < axes:
            raise ValueError(f"y has shape {tuple(y.shape)}, which is not that of one frame's measurements")
        y, lost = y.unsqueeze(-1 - axes), lost.unsqueeze(-1 - axes) if isinstance(lost, Tensor) else lost
        if self._state is None:
            return frame_of(self._open(linear_step(y, self._op, self._next, lost)), 0)
        self._check_like_before(y, self._state.noise.variance, axes)
        with offline.threads_for(
            self._method, y, None if self._compile else self._state.lookout.watch.spread.numel() * 4
        ):
            state, result = self._advance(self._state, y, lost)
            offline.check_solved(result.frames, self._method)
        result = confined(result, self._region(result.mask))
        self._state, self._next, self._seen = state, self._next + 1, self._seen + 1
        return frame_of(result, 0)

    def _advance(self, state: Stream[Any], y: Tensor, lost: Tensor | None) -> tuple[Stream[Any], Result]:
        if not self.frozen:
            state = state._replace(method=self._method.tidy(state.method, self._seen))
        fuse = self._compile and not kernels.serve(y, self._method.parameters())
        plain = y.device.type == "cpu" or self._callback is not None or lost is not None
        with fusing(fuse):
            if fuse and isinstance(self._op, FrameDCT) and not plain:
                frame = torch.full((), self._next, device=checks.finite("y", y).device)
                return whole_step(self._method, state, self._op, y, frame, self.frozen)
            # On a CPU the pieces are compiled apart, so that a quiet frame can stop early.
            linear = linear_step(y, self._op, self._next, lost)
            return advance(self._method, state, linear, self._callback, self.frozen)

    def skip(self, frames: int = 1) -> None:
        """Pass over frames that the camera dropped, so that the next is decoded with its own pattern."""
        self._next += checks.integer("frames", frames, 0)

    def save(self, path: PathLike) -> None:
        """Write all that the stream remembers to an `.npz` file that every later release reads."""
        archive.write(path, stream_state.KIND, stream_state.VERSION, *self._pack())

    def load(self, path: PathLike, device: torch.device | str = "cpu") -> None:
        """Go on from a file that a stream with the same operator, method and rank saved."""
        with archive.read(path, stream_state.KIND, stream_state.VERSION) as file:
            self._unpack(file, torch.device(device))

    def _identity(self, op: object) -> dict[str, Any]:
        own = {"method": self._method.name, "rank": self._method.rank}
        return own | (op.describe() if isinstance(op, Framewise) else {"operator": type(op).__name__})

    def _pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        tree: dict[str, Any] | None = None
        arrays: dict[str, Any] = {}
        if self._state is not None:
            tree, arrays = stream_state.pack(self._method.name, _stored(self._method, self._state))
        return {"stream": self._identity(self._op), "next": self._next, "seen": self._seen, "tree": tree}, arrays

    def _unpack(self, file: archive.Archive, device: torch.device) -> None:
        header, op = file.header, self._op
        if isinstance(op, Framewise) and len(header["stream"].get("shape", ())) == 3:
            op = op.suited(torch.Size((1, 3)))
        archive.check_same(header["stream"], self._identity(op))
        following, seen = (checks.integer(key, header[key], 0) for key in ("next", "seen"))
        state = None
        if header["tree"] is not None:
            state = _restored(self._method, stream_state.unpack(self._method.name, file, device))
        self._op, self._state, self._next, self._seen = op, state, following, seen
        keep_heap()

    def _check_like_before(self, y: Tensor, held: Tensor, axes: int) -> None:
        if (y.dtype, y.device) != (held.dtype, held.device):
            raise ValueError(f"y is {y.dtype} on {y.device}, but the stream is {held.dtype} on {held.device}")
        if (cameras := y.shape[: -1 - axes]) != (wanted := held.shape[: -2 - axes]):
            raise ValueError(f"y has the leading axes {tuple(cameras)}, but this stream's cameras are {tuple(wanted)}")

    def _region(self, mask: Tensor) -> Tensor | None:
        roi = self._roi
        if roi is None:
            return None
        if not (isinstance(roi, Tensor) and roi.dtype == torch.bool and roi.shape == mask.shape[-2:]):
            roi = region_of(roi, mask.shape)  # only now is the size of a user's own operator known
        self._roi = roi = roi.to(mask.device)
        return roi

    def _open(self, linear: LinearStep) -> Result:
        state, result = begin(self._method, linear, self._callback)
        result = confined(result, self._region(result.mask))
        self._state, self._seen = state, linear.sensing.shape[-3]
        self._next += self._seen
        return result


def checkpoint(stream: OnlineSeparator) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays that `save` writes, for a file that holds more."""
    return stream._pack()  # noqa: SLF001


def resume(stream: OnlineSeparator, file: archive.Archive, device: torch.device) -> None:
    """`load` from such a file."""
    stream._unpack(file, device)  # noqa: SLF001


def begin(method: Method[State], linear: LinearStep, callback: Callback | None) -> tuple[Stream[State], Result]:
    """Solve a clip offline, and make the state in which a stream goes on from it."""
    offline.check_batch(method, linear)
    solution, result, lookout = offline.solve_clip(method.opener(), linear, callback, look=method.look())
    age = torch.full_like(solution.noise, solution.frames.shape[-3] - 1)
    variance = solution.noise if method.noise_std is None else offline.given_noise(method, linear)
    noise = RunningNoise(variance, age.clamp_max(16), last_sampled(solution.observed, solution.noise))
    state = Stream(
        method.open_stream(solution, result.foreground),
        lookout,
        noise,
    )
    # Copies, so that the slices do not keep the whole clip alive.
    return tree_map_only(Tensor, lambda x: x.detach().clone(), state), offline.presented(result, linear)


def advance(
    method: Method[State], state: Stream[State], linear: LinearStep, callback: Callback | None, frozen: bool = False
) -> tuple[Stream[State], Result]:
    """Solve the next frame, as a clip of one."""
    noise = state.noise.variance.clamp_min(0)
    solution = method.solve_frame(
        Task(linear, noise, False, method.frame_iterations, method.frame_tolerance, offline.watching(callback, linear)),
        state.method,
    )
    # The history's length varies from frame to frame, and would have `_digest` compiled for each.
    known = linear.floor, offline.fits_noise(method, linear), frozen
    state, result = _digest(method, state, solution._replace(history=[]), *known)
    result = Result(
        result.frames, result.background, result.foreground, result.mask, solution.history, result.probability
    )
    return state, offline.presented(result, linear)


@fusable
def _digest(
    method: Method[State],
    state: Stream[State],
    solution: Solution[State],
    floor: Tensor,
    fit_noise: bool,
    frozen: bool,
) -> tuple[Stream[State], Result]:
    """Find a solved frame's mask, and learn from it."""
    look = method.look()
    look = look._replace(pace=look.pace._replace(frozen=True)) if frozen else look
    lookout, logit, seen = masks.of_frame(state.lookout, solution.denoised, floor.shape[:-3], look)
    noise = updated(state.noise, solution.observed, solution.noise, floor) if fit_noise else state.noise
    state = Stream(method.learn(state.method, solution, seen), lookout, noise)
    if solution.frames.requires_grad:
        state = tree_map_only(Tensor, Tensor.detach, state)
    return state, offline.result_of(solution, logit, method)


@fusable
def whole_step(
    method: Method[State], state: Stream[State], op: FrameDCT, y: Tensor, frame: Tensor, frozen: bool
) -> tuple[Stream[State], Result]:
    """A step from its pattern to its mask as one graph, with static shapes and nothing that waits for the device."""
    return advance(method, state, LinearStep(*op.bind(y, frame)), None, frozen)


_WATCH = "pictures", "spread", "chance", "clear", "youth", "doubt", "still", "scale", "offset", "pose", "drift"


def _stored(method: Method[State], state: Stream[State]) -> Fields:
    (watch, pose, drift), noise = state.lookout, state.noise
    return {f"method.{name}": x for name, x in method.store(state.method).items()} | {
        **{f"watch.{name}": x for name, x in zip(_WATCH, (*watch, pose, drift), strict=True)},
        "noise.variance": noise.variance,
        "noise.certainty": noise.certainty,
        "noise.sampled.mean": noise.sampled.mean,
        "noise.sampled.variance": noise.sampled.variance,
    }


def _restored(method: Method[State], fields: Fields) -> Stream[State]:
    if "past.background" in fields:
        lookout = masks.revived(fields["past.background"], fields["past.square"], fields["past.chance"])
    else:
        *watch, pose, drift = (fields[f"watch.{name}"] for name in _WATCH)
        lookout = masks.Lookout(Watch(*watch), pose, drift)
    sampled = Message(fields["noise.sampled.mean"], fields["noise.sampled.variance"])
    return Stream(
        method.restore({name.removeprefix("method."): x for name, x in fields.items()}),
        lookout,
        RunningNoise(fields["noise.variance"], fields["noise.certainty"], sampled),
    )
