"""Separate a stream frame by frame."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from dtmp_torch import kernels, methods
from dtmp_torch._support import archive, checks, private
from dtmp_torch._support.entry_points import public
from dtmp_torch._support.files import PathLike
from dtmp_torch._support.fusion import fusing
from dtmp_torch._support.tensors import keep_heap, map_tensors, readable_without_sync
from dtmp_torch.background.background_model import BackgroundModel
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.io.footage.region import Region, region_of
from dtmp_torch.io.stored import stream_state
from dtmp_torch.kernels.branches import holds
from dtmp_torch.operators import CodedExposure, DenseOperator, FrameDCT, VideoDCT, patterns
from dtmp_torch.operators.binding import Bindable, bindable, own_copy
from dtmp_torch.operators.foreign import Foreign
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline import output, problem, stream, trust
from dtmp_torch.pipeline.recording import Recorder
from dtmp_torch.pipeline.stream import Stream
from dtmp_torch.priors import BandNet
from dtmp_torch.results import Callback, Result, restrict_to_region, without_blank_fits
from dtmp_torch.tracking import tracker as tracking
from dtmp_torch.tracking.tracker import Tracker
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.pairing import linear_step

__all__ = ["OnlineSeparator"]


class OnlineSeparator:
    """Separate frames as their measurements arrive, in constant memory.

    Each frame starts from the one before it. Gradients reach the measurements and the denoiser of the current
    call, and stop at what the stream remembers.

    Args:
        op: an operator that measures each frame, or each snapshot, on its own.
        method: a name, the settings from `dtmp_torch.methods` that a name stands for, or a prior of your own.
        iterations: the most iterations for one frame: the method's `frame_iterations`.
        tolerance: the method's `frame_tolerance`.
        start: the number of the first frame to come, as it was given to `op.A`.
        frozen: stop the background from learning after the warm-up. It is an attribute, and can change at any time.
        compile: fuse the step with `torch.compile`, wherever the CPU kernels do not run it. The first steps then take
            minutes, which pays off only on a long stream. Without a compiler it warns once and goes on.
        graph: replay the steps of "fast" as a CUDA graph. Where a step cannot be captured, it warns once and goes
            on. Before torch 2.14, a capture that fails once it has begun raises instead.

    The other arguments are those of `separate`.
    """

    @public
    def __init__(
        self,
        op: object,
        method: methods.Choice = "fast",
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
        mask_weights: PathLike | None = None,
        graph: bool = False,
        fixed_camera: bool | None = None,
        video_denoiser: Denoiser | None = None,
    ) -> None:
        if isinstance(op, (VideoDCT, DenseOperator)) and len(op.shape) == 3:
            raise TypeError(
                f"a stream needs an operator that measures each frame on its own, such as FrameDCT; got {op!r}"
            )
        settings = {"rank": rank, "noise_std": noise_std, "frame_iterations": iterations, "frame_tolerance": tolerance}
        self._op = own_copy(bindable(op))
        parts = {
            "image_denoiser": image_denoiser,
            "video_denoiser": video_denoiser,
            "prior": prior,
            "mask_threshold": mask_threshold,
            "mask_weights": mask_weights,
            "fixed_camera": fixed_camera,
        }
        self._method = methods.resolve(method, settings | parts, "online")
        self._callback = checks.function("callback", callback)
        self.frozen = frozen
        graph = checks.boolean("graph", graph)
        if (compile or graph) and not (self._method.traits.fuses and isinstance(self._op, FrameDCT)):
            wanted = "compile" if compile else "graph"
            raise ValueError(f"{wanted} is for method 'fast' with FrameDCT, not for {self._method.name!r} with {op!r}")
        if compile and graph:
            raise ValueError("choose one of compile and graph")
        self._recorder = Recorder(bool(compile), graph)
        self._next = checks.integer("start", start, 0, patterns.LAST_FRAME)
        self._roi = map_tensors(Tensor.clone, roi) if isinstance(roi, (Tensor, tuple)) else copy.deepcopy(roi)
        if roi is not None and isinstance(self._op, Framewise):
            self._roi = region_of(roi, self._op.shape)
        self._seen, self._failing = 0, False
        self._told: frozenset[str] = frozenset()  # the kinds of findings that the user has been warned of
        self._inferred = False  # whether the state has tensors from inference mode, which autograd refuses
        self._wants_axis: bool | None = None  # whether a user's operator takes one frame's readings as a clip of one
        self._state: Stream[Any] | None = None

    @property
    def next_frame(self) -> int:
        """The number of the frame that the next call takes."""
        return self._next

    @public
    def warm_up(self, y: Tensor, lost: Tensor | None = None) -> Result:
        """Solve the next frames (T, m) offline, and go on from them. Whatever was learnt before is dropped."""
        op = _with_evidence(problem.match_channels(self._op, y), ())
        return self._open(op, y, problem.prepare_clip(self._method.for_warm_up(), y, op, self._next, lost, True))

    @public
    def step(self, y: Tensor, lost: Tensor | None = None) -> Result:
        """Separate the next frame from its measurements (m,). If it raises, the stream is as it was.

        `lost` is True where a reading is missing; the value of `y` there is ignored, and may be NaN. The readings of a
        snapshot give a clip of its frames.
        """
        checks.floating("y", y)
        if private.is_jit_tracing():
            raise RuntimeError("a step cannot be traced, since a trace would keep its state and its pattern for ever")
        if self._inferred and not torch.is_inference_mode_enabled():
            self._state, self._roi = map_tensors(Tensor.clone, (self._state, self._roi))
        self._inferred = torch.is_inference_mode_enabled()
        self._recorder.check_graph(self._method, y)
        if (axis := self._frame_axis(y)) is not None:
            y, lost = y.unsqueeze(axis), lost.unsqueeze(axis) if isinstance(lost, Tensor) else lost
        if self._state is None:
            result = self._open(self._op, y, linear_step(y, self._op, self._next, lost))
            return result[0] if result.mask.shape[-3] == 1 else result
        stream.check_readings(self._state, y, axis)
        pixels = None if self._recorder.compile else stream.pixels_of(self._state)
        with problem.threads_for(self._method, y, pixels):
            state = self._state if self.frozen else self._recorder.upkeep(self._method, self._state, self._seen)
            state, result, linear, sound = self._solved(state, y, lost)
        op, count = self._op, 1 if linear is None else linear.sensing.shape[-3]
        if linear is not None:
            self._told, op = trust.tell_findings(linear, self._told), _with_evidence(op, linear.sensing.evidence)
        failing = False
        if not sound:
            checks.finite("y", y if lost is None else y.nan_to_num())
            output.check_solved(result.frames, self._method)
            fit = result.fit if result.fit is None or count > 1 else result.fit[..., None]
            failing = bool(trust.check_fit(fit, op, y, linear, self._next, self._failing))
            trust.check_camera(state.segmenter.camera.status, fit, self._state.segmenter.camera.status)
            result = without_blank_fits(result)
        result = restrict_to_region(result, self._region(result.mask))
        self._op, self._state, self._next, self._seen = op, state, self._next + count, self._seen + count
        self._failing = failing
        return result

    def _solved(
        self, state: Stream[Any], y: Tensor, lost: Tensor | None
    ) -> tuple[Stream[Any], Result, LinearStep | None, bool]:
        """`stream.step`, from a recording where there can be one. Otherwise it also gives the linear step."""
        method, op, frozen = self._method, self._op, bool(self.frozen)
        plain = method.traits.fuses and lost is None and self._callback is None and self._next <= patterns.LAST_FRAME
        if plain and isinstance(op, Framewise) and self._recorder.takes(method, y, state):
            state, result, sound = self._recorder.step(method, op, frozen, state, y, self._next)
            return state, result, None, sound
        # On a CPU the pieces are compiled apart, so that a quiet frame can stop early.
        with fusing(self._recorder.compile and readable_without_sync(y) and not kernels.serve(y, method.parameters())):
            linear = linear_step(y, op, self._next, lost)
            if not isinstance(op, Framewise):
                stream.check_size(state, linear)
            state, result, verdict = stream.step(method, state, linear, self._callback, frozen)
        result = result[0] if result.mask.shape[-3] == 1 else result
        return state, result, linear, not holds("is unsound", ~verdict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_recorder": copy.copy(self._recorder)}

    def _frame_axis(self, y: Tensor) -> int | None:
        """Where the readings of one step lack an axis of frames, if they do."""
        if isinstance(self._op, CodedExposure):
            return 0 if y.ndim == 2 else None
        if isinstance(self._op, Foreign):
            self._wants_axis = self._op.wants_axis(y, self._next) if self._wants_axis is None else self._wants_axis
            return 0 if self._wants_axis else None
        axes = 2 if isinstance(self._op, Framewise) and len(self._op.shape) == 3 else 1
        if y.ndim < axes:
            raise ValueError(f"y has shape {tuple(y.shape)}, which is not that of one frame's measurements")
        return -1 - axes

    def skip(self, frames: int = 1) -> None:
        """Pass over frames that the camera dropped, so that the next is decoded with its own pattern."""
        self._next += checks.integer("frames", frames, 0)

    @public
    def save(self, path: PathLike, *, tracker: Tracker | None = None) -> None:
        """Write all that the stream and any `tracker` remember to an `.npz` file that every later release reads."""
        header, arrays = self._pack()
        header |= {} if tracker is None else {"tracker": tracking.pack(tracker)}
        archive.write(path, stream_state.KIND, stream_state.VERSION, header, arrays)

    @public
    def load(self, path: PathLike, device: torch.device | str = "cpu", *, tracker: Tracker | None = None) -> None:
        """Go on from a file that a stream with the same operator, method, rank and mask weights saved."""
        with archive.read(path, stream_state.KIND, stream_state.VERSION) as file:
            tracked = {} if tracker is None else tracking.unpacked(tracker, file.header["tracker"])
            self._unpack(file, torch.device(device))
        if tracker is not None:
            vars(tracker).update(tracked)

    def _identity(self, op: object) -> dict[str, Any]:
        own = {"method": self._method.name, "rank": self._method.rank}
        own["mask_weights"] = repr(self._method.mask_weights)
        return own | (op.describe() if isinstance(op, Framewise) else {"operator": type(op).__name__})

    def _pack(self) -> tuple[dict[str, Any], dict[str, Any]]:
        tree: dict[str, Any] | None = None
        arrays: dict[str, Any] = {}
        if self._state is not None:
            tree, arrays = stream_state.pack(self._method.name, stream.to_fields(self._method, self._state))
        header = {"stream": self._identity(self._op), "next": self._next, "seen": self._seen, "tree": tree}
        return header | ({"snapshots": self._op.evidence} if isinstance(self._op, CodedExposure) else {}), arrays

    def _unpack(self, file: archive.Archive, device: torch.device) -> None:
        header, op = file.header, self._op
        if isinstance(op, Framewise) and len(header["stream"].get("shape", ())) == 3:
            op = op.match_channels(torch.Size((1, 3)))
        archive.check_same(header["stream"], self._identity(op))
        following = checks.integer("next", header["next"], 0)
        seen = checks.integer("seen", header["seen"], 0, following)
        state = None
        if header["tree"] is not None:
            frame = None if isinstance(op, Foreign) else getattr(op, "shape", None)
            fields = stream_state.unpack(self._method.name, file, device, self._method.rank, frame)
            state = stream.from_fields(self._method, fields)
        if isinstance(op, CodedExposure):
            evidence = torch.tensor(header.get("snapshots", []), dtype=torch.float64, device="cpu")
            op = _with_evidence(op, evidence.view(-1, 1 + len(op.masks)).nan_to_num().tolist())
        self._op, self._state, self._next, self._seen = op, state, following, seen
        self._inferred = torch.is_inference_mode_enabled()
        keep_heap()

    def _region(self, mask: Tensor) -> Tensor | None:
        roi = self._roi
        if roi is None:
            return None
        if not (isinstance(roi, Tensor) and roi.dtype == torch.bool and roi.shape == mask.shape[-2:]):
            roi = region_of(roi, mask.shape)  # only now is the size of a user's own operator known
        self._roi = roi = roi.to(mask.device)
        return roi

    def _open(self, op: Bindable, y: Tensor, linear: LinearStep) -> Result:
        self._told = trust.tell_findings(linear, self._told)
        state, result = stream.begin(self._method, linear, self._callback)
        result = restrict_to_region(result, self._region(result.mask))
        self._failing = bool(trust.check_fit(result.fit, op, y, linear, self._next))
        if not self._failing:
            trust.check_sign(result.frames)
        self._state, self._seen = state, linear.sensing.shape[-3]
        self._op = _with_evidence(op, linear.sensing.evidence)
        self._next, self._inferred = self._next + self._seen, torch.is_inference_mode_enabled()
        return without_blank_fits(result)


def _with_evidence(op: Bindable, evidence: Sequence[Sequence[float]]) -> Bindable:
    """A snapshot camera that knows the gains of its last snapshots. Any other operator as it is."""
    if isinstance(op, CodedExposure):
        op = copy.copy(op)
        op.evidence = evidence
    return op


def checkpoint(separator: OnlineSeparator) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the arrays that `save` writes, for a file that holds more."""
    return separator._pack()  # noqa: SLF001


def resume(separator: OnlineSeparator, file: archive.Archive, device: torch.device, start: int | None = None) -> None:
    """`load` from such a file. With a `start`, the patterns begin again there."""
    separator._unpack(file, device)  # noqa: SLF001
    if start is not None:
        vars(separator).update(_next=start, _seen=0)


def model_of(separator: OnlineSeparator) -> BackgroundModel | None:
    """What the mask knows of the scene, once the stream has begun."""
    state = separator._state  # noqa: SLF001
    return state and state.segmenter.model


def change_weights(separator: OnlineSeparator, weights: PathLike) -> None:
    """Go on with other `mask_weights`."""
    own = vars(separator)
    own["_method"] = dataclasses.replace(own["_method"], mask_weights=weights)
    own["_recorder"] = copy.copy(own["_recorder"])  # which has no recordings
