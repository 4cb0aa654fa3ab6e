"""A stream as pure functions of its state."""

import contextlib
import dataclasses
from typing import Any, Generic

import torch
from torch import Tensor
from typing_extensions import NamedTuple

from dtmp_torch._support.fusion import fusable, fusing
from dtmp_torch._support.tensors import map_tensors
from dtmp_torch.io.stored.stream_state import SEGMENTER_FIELDS
from dtmp_torch.methods.base import Fields, Method, State
from dtmp_torch.pipeline import clip, output, problem, trust
from dtmp_torch.results import Callback, Result
from dtmp_torch.scene import masks
from dtmp_torch.scene.background_model import BackgroundModel
from dtmp_torch.scene.segmenter import SegmenterSettings, SegmenterState, follow_camera, is_under_way, with_followed
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Solution
from dtmp_torch.turbo.messages import Message
from dtmp_torch.turbo.noise import RunningNoise, last_sampled, updated


class Stream(NamedTuple, Generic[State]):
    """All that a stream remembers."""

    method: State
    segmenter: SegmenterState
    noise: RunningNoise


def begin(method: Method[State], linear: LinearStep, callback: Callback | None) -> tuple[Stream[State], Result]:
    """Solve a clip offline, and make the state in which a stream goes on from it."""
    problem.check_batch(method, linear)
    settings = method.segmenter_settings()
    solution, result, segmenter = clip.solve_clip(method.for_warm_up(), linear, callback, settings=settings)
    age = torch.full_like(solution.noise, solution.frames.shape[-3] - 1)
    variance = solution.noise if method.noise_std is None else problem.given_noise(method, linear)
    noise = RunningNoise(variance, age.clamp_max(16), last_sampled(solution.observed, solution.noise))
    state = Stream(method.open_stream(solution, result.foreground), segmenter, noise)
    # Copies, so that the slices do not keep the whole clip alive.
    return map_tensors(lambda x: x.detach().clone(), state), output.to_user_layout(result, linear)


def check_readings(state: Stream[State], y: Tensor, axis: int | None) -> None:
    """Refuse readings of another dtype, device or set of cameras than before. Their frames lie along `axis`."""
    held = state.noise.variance
    if (y.dtype, y.device) != (held.dtype, held.device):
        raise ValueError(f"y is {y.dtype} on {y.device}, but the stream is {held.dtype} on {held.device}")
    if axis and (cameras := y.shape[:axis]) != (wanted := held.shape[: axis - 1]):
        raise ValueError(f"y has the leading axes {tuple(cameras)}, but this stream's cameras are {tuple(wanted)}")


def check_size(state: Stream[State], linear: LinearStep) -> None:
    """Refuse frames of another size than before, which a user's own operator may give."""
    size = linear.sensing.shape[-2:]
    if tuple(-(-side // 4) for side in size) != state.segmenter.model.still.shape[-2:]:
        raise ValueError(f"y now gives frames of {size}, which is not the size that this stream has had")


def step(
    method: Method[State], state: Stream[State], linear: LinearStep, callback: Callback | None, frozen: bool = False
) -> tuple[Stream[State], Result, Tensor]:
    """One step: the next frame, as a clip of one, or the frames of the next snapshot.

    Also gives whether all is well: the frames are finite, they fit the readings, and no camera is lost. It reads no
    value but through `kernels.branches`, so that it can be recorded.
    """

    def attempt(pans: Tensor | None) -> tuple[SegmenterState, tuple[Stream[State], Result]]:
        with contextlib.nullcontext() if pans is None else fusing(False):  # a compiled piece cannot branch
            after, result = _advance(method, state, linear, callback, frozen, pans)
        return after.segmenter, (after, result)

    segmenter, (after, result) = follow_camera(state.segmenter, frozen, attempt)
    if not linear.sensing.colour:  # the state has those frames too
        result = dataclasses.replace(result, frames=result.frames.clone())
    sound = trust.is_sound(result, linear)
    sound = sound if segmenter.lost is state.segmenter.lost else sound & ~segmenter.lost.any()
    return after._replace(segmenter=segmenter), result, sound


def _advance(
    method: Method[State],
    state: Stream[State],
    linear: LinearStep,
    callback: Callback | None,
    frozen: bool,
    pans: Tensor | None,
) -> tuple[Stream[State], Result]:
    """The step, with the cameras `pans` followed."""
    # Check the readings against the method, and set up the solve.
    task = problem.frame_task(method, linear, state.noise.variance, callback)
    anneals = problem.needs_annealing(method, linear)

    # Recover the frames.
    if pans is not None and not anneals:
        state = state._replace(method=method.follow(task, state.method, pans, is_under_way(state.segmenter)))
    solution: Solution[Any] = method.anneal(task, state.method) if anneals else method.solve_frame(task, state.method)

    # Update the scene: find the mask, and learn the background where it is clear.
    settings = method.segmenter_settings()
    settings = settings._replace(learning=settings.learning._replace(frozen=frozen))
    if anneals:
        state, result = _update_frame_by_frame(method, state, solution, linear.floor, settings, pans)
    else:
        bare = solution._replace(history=[])  # its length varies, and `update_scene` would be compiled for each
        state, result = update_scene(
            method, state, bare, linear.floor, problem.fits_noise(method, linear), settings, pans
        )

    # Build the result.
    return state, output.to_user_layout(output.attach_fit(result, solution, linear, method), linear)


def _update_frame_by_frame(
    method: Method[State],
    state: Stream[State],
    found: Solution[None],
    floor: Tensor,
    settings: SegmenterSettings,
    pans: Tensor | None,
) -> tuple[Stream[State], Result]:
    """`update_scene` for frames that were annealed together."""
    results = []
    for t in range(found.frames.shape[-3]):
        frames, denoised, *observed = (x[..., t : t + 1, :, :] for x in (found.frames, found.denoised, *found.observed))
        frame = found._replace(frames=frames, denoised=denoised, observed=Message(*observed))
        state, result = update_scene(method, state, method.place(frame, state.method), floor, False, settings, pans)
        results.append((result.frames, result.background, result.foreground, result.mask, result.probability))
    frames, background, foreground, mask, probability = (torch.cat(parts, -3) for parts in zip(*results, strict=True))
    return state, Result(frames, background, foreground, mask, [], probability)


@fusable
def update_scene(
    method: Method[State],
    state: Stream[State],
    solution: Solution[State],
    floor: Tensor,
    fit_noise: bool,
    settings: SegmenterSettings,
    pans: Tensor | None,
) -> tuple[Stream[State], Result]:
    """Find a solved frame's mask, and learn from it."""
    segmenter, logit, updates = masks.segment_frame(
        state.segmenter, solution.denoised, floor.shape[:-3], settings, pans
    )
    noise = updated(state.noise, solution.observed, solution.noise, floor) if fit_noise else state.noise
    state = Stream(method.learn(state.method, solution, updates), segmenter, noise)
    if solution.frames.requires_grad:
        state = map_tensors(Tensor.detach, state)
    return state, output.build_result(solution._replace(background=method.empty_background(solution)), logit, method)


def to_fields(method: Method[State], state: Stream[State]) -> Fields:
    """A state's tensors under the names that `io.stored.stream_state` fixes."""
    (model, pose, drift, *_), noise = state.segmenter, state.noise
    seen = dict(zip(SEGMENTER_FIELDS, (*model, pose, drift), strict=True))
    own = {f"method.{name}": x for name, x in method.store(state.method).items()}
    own |= {f"watch.{name}": x for name, x in seen.items()}
    own |= {"noise.variance": noise.variance, "noise.certainty": noise.certainty}
    return own | {"noise.sampled.mean": noise.sampled.mean, "noise.sampled.variance": noise.sampled.variance}


def from_fields(method: Method[State], fields: Fields) -> Stream[State]:
    """The state that `to_fields` gave these tensors for, or that an earlier release did."""
    if "past.background" in fields:
        segmenter = masks.migrate_v1(fields["past.background"], fields["past.square"], fields["past.chance"])
    else:
        *parts, pose, drift = (fields[f"watch.{name}"] for name in SEGMENTER_FIELDS)
        segmenter = SegmenterState(
            BackgroundModel(*parts), pose, drift, never := pose.new_zeros(len(pose), 1, 1), never.bool()
        )
    sampled = Message(fields["noise.sampled.mean"], fields["noise.sampled.variance"])
    own = method.restore({name.removeprefix("method."): x for name, x in fields.items()})
    return Stream(
        own, with_followed(segmenter), RunningNoise(fields["noise.variance"], fields["noise.certainty"], sampled)
    )
