"""What keeps the background of "fast" and "best", and what moves it with the camera."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean
from dtmp_torch.background import anchored, running
from dtmp_torch.background.background_model import UpdateRates
from dtmp_torch.background.low_rank import compose, fit_gains, refit_background, refit_others
from dtmp_torch.background.running import Background
from dtmp_torch.camera import poses
from dtmp_torch.camera.prediction import Pan, warp_camera
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.kernels import constants, filters
from dtmp_torch.methods.base import BackgroundKeeper, Fields, Solved
from dtmp_torch.operators.colour import grey, luma_everywhere
from dtmp_torch.priors.band_net import Part
from dtmp_torch.priors.shrinkage import Weights, no_excess, shrink
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message

_POLISH_FRAMES = 32  # how often a stream's basis images are denoised, once it has settled
_STORED = {name: f"scene.{name}" for name in ("basis", "gains", "weight", "grain", "hidden")}
# A zoom changes what detail the camera resolves, so the background ages: by this share of one frame's noise for a
# zoom of 1%.
_AGEING = 0.02
_NEW_SCENE = 0.2  # a background that learns at this mean rate has no use for its old anchor


class FastStream(NamedTuple):
    """What a stream remembers."""

    background: Background
    frame: Tensor
    change: Tensor  # the last frame less its background
    excess: Tensor
    pose: Tensor  # from which the last frame saw the background


def guide(task: Task) -> anchored.Guide:
    """What the motion of a task's frames is found from."""
    return luma_everywhere if task.linear.sensing.colour else torch.positive


def _at_rest(frame: Tensor) -> Tensor:
    return poses.at_rest(1, frame)[0].expand(*frame.shape[:-3], 3, 3)


@dataclasses.dataclass(frozen=True, eq=False)
class RunningKeeper(BackgroundKeeper[FastStream]):
    """A low-rank background that learns wherever the mask is clear."""

    rank: int
    choose_rank: bool
    denoiser: Callable[[], Denoiser]
    weights: Callable[[Tensor, Part], Weights]

    def refit(self, task: Task, clip: Solved, clear: Tensor) -> Solved:
        assert clip.memory is not None
        model, mended = clip.memory, clip.background
        if self.choose_rank and model.basis.shape[-3] > 1:
            model, mended = refit_others(model, clip.frames, mended, clear, task.peers)
        model, mended = refit_background(model, clip.frames, mended, clear, task.peers)
        return clip._replace(background=mended).remembering(model)

    def open_stream(self, clip: Solved, foreground: Tensor) -> FastStream:
        assert clip.memory is not None
        frame, behind, *observed = (x[..., -1:, :, :] for x in (clip.frames, clip.background, *clip.observed))
        excess = no_excess(frame)
        if clip.frames.shape[-3] > 1:  # the first step is to know where things move
            before = clip.frames[..., -2:-1, :, :] - clip.background[..., -2:-1, :, :]
            shrunk = shrink(self.weights(frame, "frame"), Message(*observed), behind, before, excess)
            excess = shrunk.excess / (1 - constants.EXCESS_MEMORY)
        return FastStream(running.from_clip(clip.memory, self.rank), frame, frame - behind, excess, _at_rest(frame))

    def place(self, frame: Solution[None], state: FastStream) -> Solution[FastStream]:
        known = state.background
        gains = fit_gains(filters.pool(frame.frames), known.weight, filters.pool(known.basis))
        observed = frame.observed._replace(mean=frame.frames)
        placed = frame._replace(background=compose(gains, known.basis), observed=observed)
        return placed.remembering(state._replace(background=known._replace(gains=gains)))

    def learn(
        self, before: FastStream, solution: Solution[FastStream], updates: UpdateRates
    ) -> tuple[FastStream, Tensor]:
        state, frame = solution.memory, solution.frames
        basis, gains, _, grain, hidden = state.background
        empty = running.uncover(solution.background, gains, hidden)
        if updates.frozen:
            weight, grain, change = updates.clear + constants.COVERED_WEIGHT, 0 * grain, frame - solution.background
        else:
            pictures = frame, *solution.observed, solution.background
            learnt = running.update(basis, gains, grain, hidden, *pictures, *updates[:3])
            basis, gains, weight, grain, hidden, change = learnt
        known = Background(basis, gains, weight, grain, hidden)
        return FastStream(known, frame, change, state.excess, state.pose), empty

    def upkeep(self, state: FastStream, count: int) -> FastStream:
        period = _POLISH_FRAMES if count > _POLISH_FRAMES else 2  # a new stream learns fast, and so learns more noise
        return (
            state if count % period else state._replace(background=running.denoise(state.background, self.denoiser()))
        )

    def store(self, state: FastStream) -> Fields:
        scene = {stored: getattr(state.background, name) for name, stored in _STORED.items()}
        return scene | {"frame": state.frame, "change": state.change, "excess": state.excess}

    def restore(self, fields: Fields) -> FastStream:
        known, frame = Background(**{name: fields[stored] for name, stored in _STORED.items()}), fields["frame"]
        return FastStream(known, frame, fields["change"], fields["excess"], _at_rest(frame))


class AnchoredKeeper(RunningKeeper):
    """One that is kept as seen from one pose, so that a shake does not blur it."""

    def learn(
        self, before: FastStream, solution: Solution[FastStream], updates: UpdateRates
    ) -> tuple[FastStream, Tensor]:
        basis, pose = before.background.basis, solution.memory.pose
        zoom = (pose - before.pose).diagonal(0, -2, -1).sum(-1).abs()[..., None, None, None] * 50
        aged = grey((_AGEING * zoom).sqrt().clamp_max(0.5), updates.rate)
        updates = updates._replace(rate=updates.rate.maximum(aged * updates.clear))
        state, empty = super().learn(before, solution, updates)
        if not updates.frozen:
            # What stands is hidden in the frame's own view, so only a camera at rest can keep it.
            known = running.emptied(state.background, anchored.has_moved(pose, basis.shape))
            change = running.uncover(state.change, known.gains, known.hidden - state.background.hidden)
            state = state._replace(background=known, change=change)
            views = solution.memory.background.basis, state.background.basis
            basis, pose = anchored.reanchor(basis, pose, *views, frame_mean(updates.rate) > _NEW_SCENE)
        known = state.background._replace(basis=basis, gains=running.clamp_gains(state.background.gains))
        return state._replace(background=known, pose=pose), empty

    def store(self, state: FastStream) -> Fields:
        return {f"still.{name}": x for name, x in super().store(state).items()} | {"pose": state.pose}

    def restore(self, fields: Fields) -> FastStream:
        state = super().restore({name.removeprefix("still."): x for name, x in fields.items()})
        return state._replace(pose=fields["pose"])


class Follower:
    """Moves the background of a `RunningKeeper`."""

    def follow_clip(self, task: Task, clip: Solved) -> Solved:
        assert clip.memory is not None
        model, pictures = clip.memory, (clip.frames, clip.background)
        background, moved = anchored.registered_background(*pictures, clip.observed.variance, guide(task))
        # After a moving camera, a stream goes on from the last registered background alone.
        alone = (torch.arange(model.basis.shape[-3], device=moved.device) == 0).to(background.dtype)
        basis = (background[..., -1:, :, :] * alone[:, None, None]).where(moved, model.basis)
        model = model._replace(basis=basis, gains=alone.where(moved[..., 0], model.gains))
        return clip._replace(background=background).remembering(model)

    def last_frame(self, state: FastStream) -> Tensor:
        return state.frame

    def compensate_pan(self, state: FastStream, pan: Pan) -> FastStream:
        basis, gains, weight, grain, hidden = state.background
        basis = warp_camera(basis, pan.flow).where(pan.known, anchored.basis_for(pan.frame, gains))
        weight, hidden = warp_camera(weight, pan.flow).clamp(constants.COVERED_WEIGHT, 1), warp_camera(hidden, pan.flow)
        excess = warp_camera(state.excess.movedim(-1, -3), pan.step).relu().movedim(-3, -1)
        known = Background(basis, gains, weight, grain, hidden * pan.known)
        return FastStream(known, pan.frame, pan.frame - compose(gains, basis), excess, _at_rest(pan.frame))


class AnchoredFollower(Follower):
    """Moves that of an `AnchoredKeeper`."""

    def follow_clip(self, task: Task, clip: Solved) -> Solved:
        return clip if task.linear.well_mixing else super().follow_clip(task, clip)  # otherwise the solver has

    def compensate_pan(self, state: FastStream, pan: Pan) -> FastStream:
        known = state.background
        known = known._replace(basis=anchored.view(known.basis, known.gains, state.pose, state.frame).basis)
        return super().compensate_pan(state._replace(background=known), pan._replace(flow=pan.step))
