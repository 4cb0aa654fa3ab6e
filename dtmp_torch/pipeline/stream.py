"""A stream as pure functions of its state."""

import dataclasses
import math
from typing import Any, Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from dtmp_torch._support.fusion import fusable
from dtmp_torch._support.tensors import map_tensors, select
from dtmp_torch.background import masks, scales, segmenter as segmenting
from dtmp_torch.background.background_model import BackgroundModel, UpdateRates
from dtmp_torch.background.segmenter import Hold, SegmenterSettings, SegmenterState, compensate_pan, hold_objects
from dtmp_torch.camera.prediction import Preview
from dtmp_torch.camera.status import Camera, Status
from dtmp_torch.io.stored.stream_state import CAMERA_FIELDS, MODEL_FIELDS
from dtmp_torch.methods.base import CameraFollower, Fields, Method, State
from dtmp_torch.pipeline import clip, output, problem, trust
from dtmp_torch.priors import windows
from dtmp_torch.results import Callback, Result
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.noise import RunningNoise, last_sampled, updated


class Stream(NamedTuple, Generic[State]):
    """All that a stream remembers."""

    method: State
    segmenter: SegmenterState
    noise: RunningNoise
    recent: Tensor | None = None  # the last frames, if the method wants them


def _last_frames(method: Method[State], frames: Tensor) -> Tensor | None:
    return windows.last(frames.detach(), count) if (count := method.past_frames()) else None


def begin(method: Method[State], linear: LinearStep, callback: Callback | None) -> tuple[Stream[State], Result]:
    """Solve a clip offline, and make the state in which a stream goes on from it."""
    problem.check_batch(method, linear)
    settings = method.segmenter_settings()
    solution, result, segmenter = clip.solve_clip(method.for_warm_up(), linear, callback, settings=settings)
    age = torch.full_like(solution.noise, solution.frames.shape[-3] - 1)
    variance = solution.noise if method.noise_std is None else linear.noise_of(method.noise_std)
    noise = RunningNoise(variance, age.clamp_max(16), last_sampled(solution.observed, solution.noise))
    state = Stream(method.keeper().open_stream(solution, result.foreground), segmenter, noise)
    state = state._replace(recent=_last_frames(method, solution.frames))
    # Copies, so that the slices do not keep the whole clip alive.
    return map_tensors(lambda x: x.detach().clone(), state), output.to_user_layout(result, linear)


def check_readings(state: Stream[State], y: Tensor, axis: int | None) -> None:
    """Refuse readings of another dtype, device or set of cameras than before. Their frames lie along `axis`."""
    held = state.noise.variance
    if (y.dtype, y.device) != (held.dtype, held.device):
        raise ValueError(f"y is {y.dtype} on {y.device}, but the stream is {held.dtype} on {held.device}")
    if axis and (cameras := y.shape[:axis]) != (wanted := held.shape[: axis - 1]):
        raise ValueError(f"y has the leading axes {tuple(cameras)}, but this stream's cameras are {tuple(wanted)}")


def _side(state: Stream[State]) -> int:
    """Of the mask's pixels. The noise is sampled on whole rows of the frames."""
    ratio = state.noise.sampled.mean.shape[-1] / state.segmenter.model.spread.shape[-1]
    return 1 << math.ceil(math.log2(max(ratio, scales.FINE)))


def pixels_of(state: Stream[State]) -> int:
    """About how many values a frame of all the cameras has."""
    return _side(state) ** 2 * state.segmenter.model.spread.numel()


def check_size(state: Stream[State], linear: LinearStep) -> None:
    """Refuse other cameras, or frames of another size than before, which a user's own operator may give."""
    size = linear.sensing.shape[-2:]
    side = _side(state)
    if tuple(-(-length // (2 * side)) for length in size) != state.segmenter.model.still.shape[-2:]:
        raise ValueError(f"y now gives frames of {size}, which is not the size that this stream has had")
    if (cameras := linear.y.shape[:-2]) != (wanted := state.noise.variance.shape[:-3]):
        raise ValueError(f"y has the leading axes {tuple(cameras)}, but this stream's cameras are {tuple(wanted)}")


def upkeep(method: Method[State], state: Stream[State], count: int, hold: Hold = hold_objects) -> Stream[State]:
    """The state after work that is needed only now and then, `count` frames into a stream."""
    own = method.keeper().upkeep(state.method, count)
    return Stream(own, segmenting.upkeep(state.segmenter, count, hold), state.noise, state.recent)


def step(
    method: Method[State], state: Stream[State], linear: LinearStep, callback: Callback | None, frozen: bool = False
) -> tuple[Stream[State], Result, Tensor]:
    """One step: the next frame, as a clip of one, or the frames of the next snapshot.

    Also gives whether all is well: the frames are finite, they fit the readings, and no camera is lost or blank. It
    reads no value but through `kernels.branches`, so that it can be recorded.
    """
    task = problem.frame_task(method, linear, state.noise.variance, callback, state.recent)
    anneals, settings = problem.needs_annealing(method, linear), method.segmenter_settings()
    settings = settings._replace(learning=settings.learning._replace(frozen=frozen))

    # Move the backgrounds of a camera that is moving, and recover the frames.
    follower = None if anneals else method.follower()
    after = state if follower is None else _compensate_pan(follower, state, task, settings)
    solution: Solution[Any] = method.anneal(task, after.method) if anneals else method.solve_frame(task, after.method)

    # Find the mask, and learn the background where it is clear.
    if anneals:
        after, result = _update_frame_by_frame(method, after, solution, linear.floor, settings)
    else:
        bare = solution._replace(history=[])  # its length varies, and `_learn` would be compiled for each
        fit_noise = problem.fits_noise(method, linear)
        after, result = update_scene(method, after, bare, linear.floor, fit_noise, settings, follower is not None)

    if state.recent is not None:
        after = after._replace(recent=_last_frames(method, torch.cat([state.recent, solution.frames], -3)))

    # Build the result.
    result = output.to_user_layout(output.attach_fit(result, solution, linear, method), linear)
    if not linear.sensing.colour:  # the state has those frames too
        result = dataclasses.replace(result, frames=result.frames.clone())
    sound, status = trust.is_sound(result, linear), after.segmenter.camera.status
    if status is not state.segmenter.camera.status:
        sound = sound & ((status != Status.LOST) & (status != Status.BLANK)).all()
    return after, result, sound


def _compensate_pan(
    follower: CameraFollower[State], state: Stream[State], task: Task, settings: SegmenterSettings
) -> Stream[State]:
    """Register moving cameras from their readings, and move the mask's background and the solver's by that."""
    last, lead = follower.last_frame(state.method), task.linear.y.shape[:-2]
    preview = Preview(task.linear, task.noise, last, state.segmenter.camera.pose)
    side = scales.side_of(state.segmenter.model.spread, last.shape)
    segmenter, found = compensate_pan(
        state.segmenter, lambda pose: scales.downscale(preview.look(pose), lead, side)[:, :1, 0], settings
    )
    if found is None:
        return state
    moved = follower.compensate_pan(state.method, preview.pan(found))
    return Stream(select(found.fits.view(lead), moved, state.method), segmenter, state.noise)


def _update_frame_by_frame(
    method: Method[State],
    state: Stream[State],
    found: Solution[None],
    floor: Tensor,
    settings: SegmenterSettings,
) -> tuple[Stream[State], Result]:
    """`update_scene` for frames that were annealed together."""
    results, states = [], []
    for t in range(found.frames.shape[-3]):
        frames, denoised, *observed = (x[..., t : t + 1, :, :] for x in (found.frames, found.denoised, *found.observed))
        frame = found._replace(frames=frames, denoised=denoised, observed=Message(*observed))
        placed = method.keeper().place(frame, state.method)
        state, result = update_scene(method, state, placed, floor, False, settings, False)
        results.append((result.frames, result.background, result.foreground, result.mask, result.probability))
        states.append(result.status)
    frames, background, foreground, mask, probability = (torch.cat(parts, -3) for parts in zip(*results, strict=True))
    return state, Result(frames, background, foreground, mask, [], probability, status=torch.cat(states, -1))


def update_scene(
    method: Method[State],
    state: Stream[State],
    solution: Solution[State],
    floor: Tensor,
    fit_noise: bool,
    settings: SegmenterSettings,
    compensated: bool,
) -> tuple[Stream[State], Result]:
    """Find a solved frame's mask, and learn from it."""
    segmenter, logit, updates = masks.segment_frame(
        state.segmenter, solution.denoised, floor.shape[:-3], settings, solution.observed.mean if compensated else None
    )
    return _learn(method, state._replace(segmenter=segmenter), solution, floor, fit_noise, logit, updates)


@fusable
def _learn(
    method: Method[State],
    state: Stream[State],
    solution: Solution[State],
    floor: Tensor,
    fit_noise: bool,
    logit: Tensor,
    updates: UpdateRates,
) -> tuple[Stream[State], Result]:
    segmenter = state.segmenter
    noise = updated(state.noise, solution.observed, solution.noise, floor) if fit_noise else state.noise
    own, empty = method.keeper().learn(state.method, solution, updates, segmenter.camera.pose)
    state, solution = Stream(own, segmenter, noise), solution._replace(background=empty)
    if solution.frames.requires_grad:
        state = map_tensors(Tensor.detach, state)
    return state, output.build_result(solution, logit, segmenter.camera.status.long().view(floor.shape[:-2]), method)


def segmenter_fields(segmenter: SegmenterState) -> Fields:
    """Its tensors under the names that `io.stored.stream_state` fixes."""
    records = zip(("watch", "watch", "home"), segmenter, (MODEL_FIELDS, CAMERA_FIELDS, MODEL_FIELDS), strict=True)
    return {
        f"{record}.{stored}": getattr(part, name) for record, part, names in records for name, stored in names.items()
    }


def segmenter_from(fields: Fields) -> SegmenterState:
    model, home = (
        BackgroundModel(**{name: fields[f"{record}.{stored}"] for name, stored in MODEL_FIELDS.items()})
        for record in ("watch", "home")
    )
    return SegmenterState(
        model, Camera(**{name: fields[f"watch.{stored}"] for name, stored in CAMERA_FIELDS.items()}), home
    )


def to_fields(method: Method[State], state: Stream[State]) -> Fields:
    """The same for a whole stream."""
    own, noise = {f"method.{name}": x for name, x in method.keeper().store(state.method).items()}, state.noise
    own |= segmenter_fields(state.segmenter)
    own |= {} if state.recent is None else {"recent": state.recent}
    own |= {"noise.variance": noise.variance, "noise.certainty": noise.certainty}
    return own | {"noise.sampled.mean": noise.sampled.mean, "noise.sampled.variance": noise.sampled.variance}


def from_fields(method: Method[State], fields: Fields) -> Stream[State]:
    """The state that `to_fields` gave these tensors for, or that an earlier release did."""
    if "past.background" in fields:
        segmenter = masks.migrate_v1(fields["past.background"], fields["past.square"], fields["past.chance"])
    else:
        segmenter = segmenter_from(fields)
    sampled = Message(fields["noise.sampled.mean"], fields["noise.sampled.variance"])
    own = method.keeper().restore({name.removeprefix("method."): x for name, x in fields.items()})
    noise, follower = RunningNoise(fields["noise.variance"], fields["noise.certainty"], sampled), method.follower()
    recent = None if follower is None else _last_frames(method, fields.get("recent", follower.last_frame(own)))
    return Stream(own, segmenter, noise, recent)
