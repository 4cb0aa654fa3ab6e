"""The ordinary step of method "fast" on a GPU, which waits for the device once.

It takes for granted that the readings are sound and that no camera pans, and gives a status with its result. If the
status says otherwise, the result is dropped, and the frame is left to the steps that ask as they go. With no branch
on a value it can be compiled, or captured as a graph.
"""

import functools
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import private
from dtmp_torch._support.errors import CaptureError, FallbackWarning
from dtmp_torch._support.fusion import fusable, fusing
from dtmp_torch._support.tensors import has_values, leaves
from dtmp_torch.kernels.gpu import choice
from dtmp_torch.kernels.gpu.graph import Graph
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.methods.fast import Fast, FastStream
from dtmp_torch.motion import camera
from dtmp_torch.operators.framewise import Framewise
from dtmp_torch.pipeline import stream, trust
from dtmp_torch.pipeline.stream import Stream
from dtmp_torch.results import Result, frame_of
from dtmp_torch.scene import background_model, following, steadying
from dtmp_torch.scene.segmenter import panning_cameras, starting_cameras
from dtmp_torch.turbo.linear import LinearStep

_CALM_FRAMES = 32  # a step takes a camera to be calm once it has been for so long


class Status(NamedTuple):
    """What the host must know of one camera's step."""

    fit: float  # NaN, if the readings or the frame are not finite
    upset: float
    scale_before: float
    scale: float
    across: float  # the camera's shift, as a pose has it
    down: float
    far: float = 0.0  # 1 if it has gone as far as a pan would


@fusable
def whole_step(
    method: Fast, op: Framewise, frozen: bool, calm: bool, state: Stream[FastStream], y: Tensor, number: Tensor
) -> tuple[Stream[FastStream], tuple[Any, ...], Tensor]:
    """The next state, the fields of the result, and a `Status` in each row. `y` is a clip of one frame.

    A `calm` step is a tenth shorter. It also takes for granted that no camera shakes, and that no exposure falls.
    """
    after, result = stream.advance(method, state, LinearStep(*op.bind(y, number)), None, frozen, None, calm)
    model, pose, drift, _ = after.segmenter
    assert result.fit is not None
    figures = [result.fit, following.upset(model)]
    figures += [state.segmenter.model.scale, model.scale, pose[:, :2, 2]]
    if calm:
        after = after._replace(segmenter=after.segmenter._replace(pose=camera.at_rest(len(pose), pose)))
    else:
        figures.append(following.is_far(pose, model.spread.shape) | following.is_far(drift, model.spread.shape))
    pictures = result.frames.clone(), result.background, result.foreground, result.mask  # the state has the first too
    status = torch.cat([x.detach().reshape(len(pose), -1) for x in figures], 1)
    return after, (*pictures, tuple(result.history), result.probability, result.fit), status


class DeviceSteps:
    """Takes those steps for one stream. It changes no tensor that it is given."""

    def __init__(self, compile: bool, graph: bool) -> None:
        self.compile, self.graph = compile, graph
        self._graphs: dict[tuple[bool, bool], Graph] = {}
        self._last: object = None  # the segmenter's state that the next two are known of
        self._upsets: list[float] = []
        self._restless = 0  # for how many more frames a step must not be calm

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_graphs": {}, "_last": None}

    def step(
        self, method: Fast, op: Framewise, state: Stream[FastStream], y: Tensor, number: int, frozen: bool
    ) -> tuple[Stream[FastStream], Result] | None:
        """The next state and the frame's result, unless the step turns out not to be ordinary."""
        if not has_values(y) or private.is_transformed():
            return None
        if y.is_cuda and torch.cuda.is_current_stream_capturing():
            raise RuntimeError("a step waits for the device, so it cannot be captured from outside; pass graph=True")
        follows, shape = not frozen and following.can_follow(state.segmenter.model), state.segmenter.model.spread.shape
        if follows and state.segmenter is not self._last:
            if panning_cameras(state.segmenter) is not None:
                return None
            self._upsets = following.upset(state.segmenter.model).flatten().tolist()
        inputs = state, y, torch.full((), number, dtype=torch.int64, device=y.device)
        for calm in (False,) if self._restless or self.compile else (True, False):
            after, fields, status = self._run(method, op, frozen, calm, inputs)
            cameras = [Status(*row) for row in status.tolist()]  # the one wait
            if not all(each.fit >= trust.FAILED for each in cameras):
                return None
            was_calm = all(_is_calm(each, shape) for each in cameras)
            if was_calm or not calm:
                break
        pairs = zip(self._upsets, cameras, strict=False)
        doubted = (x.far or following.is_sudden(was, x.upset) or following.is_much(x.upset) for was, x in pairs)
        if follows and any(doubted) and starting_cameras(state.segmenter, after.segmenter, None) is not None:
            return None
        self._last, self._upsets = after.segmenter if follows else None, [each.upset for each in cameras]
        self._restless = max(self._restless - 1, 0) if was_calm else _CALM_FRAMES
        frames, background, foreground, mask, history, probability, fit = fields
        return after, frame_of(Result(frames, background, foreground, mask, list(history), probability, fit), 0)

    def _run(self, method: Fast, op: Framewise, frozen: bool, calm: bool, inputs: tuple[Any, ...]) -> Any:
        function = functools.partial(whole_step, method, op, frozen, calm)
        if self.graph and not (torch.is_grad_enabled() and any(x.requires_grad for x in leaves(inputs))):
            captured = self._graphs.get((frozen, calm))
            if captured is None or not captured.fits(*inputs):
                captured = self._capture(function, (frozen, calm), inputs)
            if captured is not None:
                return captured(*inputs)
        with fusing(self.compile):
            return function(*inputs)

    def _capture(self, function: Any, key: tuple[bool, bool], inputs: tuple[Any, ...]) -> Graph | None:
        self._graphs.pop(key, None)
        try:
            self._graphs[key] = Graph(function, *inputs)
        except CaptureError:
            raise
        except Exception as error:
            cause = " ".join(str(error).strip().splitlines()[:2])
        else:
            return self._graphs[key]
        function(*inputs)  # which raises again, if the fault was not the capture's
        self.give_up_graph(cause)
        return None

    def obstacle(self, method: AnyMethod, y: Tensor) -> str | None:
        """Why no step can be captured, if that is known beforehand."""
        own = getattr(method, "prior", None) is not None
        return choice.graph_obstacle(y.device) or ("a replay would not see changes to your own prior" if own else None)

    def give_up_graph(self, cause: str) -> None:
        """Say why, and never try again."""
        self.graph, self._graphs = False, {}
        warnings.warn(
            f"the step cannot be captured as a graph, and runs eagerly: {cause}", FallbackWarning, stacklevel=6
        )


def _is_calm(status: Status, shape: torch.Size) -> bool:
    shift = (x * max(shape[-2:]) / 2 for x in (status.across, status.down))
    return steadying.is_slight(*shift) and not background_model.has_dimmed(status.scale_before, status.scale)
