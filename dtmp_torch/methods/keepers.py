"""What keeps the background of "fast" and "best", and what moves it with the camera."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.background import running
from dtmp_torch.background.background_model import UpdateRates
from dtmp_torch.background.low_rank import compose, fit_gains, refit_background, refit_others
from dtmp_torch.background.masks import ClipMasks, registered_background
from dtmp_torch.background.running import Background
from dtmp_torch.camera import poses
from dtmp_torch.camera.prediction import Pan, warp_camera
from dtmp_torch.camera.status import Status
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.kernels import constants, filters
from dtmp_torch.kernels.branches import holds, may_hold
from dtmp_torch.methods.base import BackgroundKeeper, Fields, Solved
from dtmp_torch.motion.warping import Guide, within
from dtmp_torch.operators.colour import luma_everywhere
from dtmp_torch.priors.band_net import Part
from dtmp_torch.priors.shrinkage import Weights, no_excess, shrink
from dtmp_torch.turbo.loop import Solution, Task
from dtmp_torch.turbo.messages import Message

_POLISH_FRAMES = 32  # how often a stream's basis images are denoised, once it has settled
_STORED = {name: f"scene.{name}" for name in ("basis", "gains", "weight", "grain", "hidden")}


class FastStream(NamedTuple):
    """What a stream remembers."""

    background: Background
    frame: Tensor
    change: Tensor  # the last frame less its background
    excess: Tensor


def guide(task: Task) -> Guide:
    """What the motion of a task's frames is found from."""
    return luma_everywhere if task.linear.sensing.colour else torch.positive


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
        return FastStream(running.from_clip(clip.memory, self.rank), frame, frame - behind, excess)

    def place(self, frame: Solution[None], state: FastStream) -> Solution[FastStream]:
        known = state.background
        gains = fit_gains(filters.pool(frame.frames), known.weight, filters.pool(known.basis))
        observed = frame.observed._replace(mean=frame.frames)
        placed = frame._replace(background=compose(gains, known.basis), observed=observed)
        return placed.remembering(state._replace(background=known._replace(gains=gains)))

    def learn(
        self, before: FastStream, solution: Solution[FastStream], updates: UpdateRates, pose: Tensor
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
        return FastStream(known, frame, change, state.excess), empty

    def upkeep(self, state: FastStream, count: int) -> FastStream:
        period = _POLISH_FRAMES if count > _POLISH_FRAMES else 2  # a new stream learns fast, and so learns more noise
        if count % period:
            return state
        return state._replace(background=running.denoise(state.background, self.denoiser()))

    def store(self, state: FastStream) -> Fields:
        scene = {stored: getattr(state.background, name) for name, stored in _STORED.items()}
        return scene | {"frame": state.frame, "change": state.change, "excess": state.excess}

    def restore(self, fields: Fields) -> FastStream:
        known, frame = Background(**{name: fields[stored] for name, stored in _STORED.items()}), fields["frame"]
        return FastStream(known, frame, fields["change"], fields["excess"])


class SteadiedKeeper(RunningKeeper):
    """One that learns from frames with their shake taken out, and so stays sharp."""

    def learn(
        self, before: FastStream, solution: Solution[FastStream], updates: UpdateRates, pose: Tensor
    ) -> tuple[FastStream, Tensor]:
        frame, behind = solution.frames, solution.background
        if not may_hold("was shaken", poses.reach(pose, frame.shape)):
            state, empty = super().learn(before, solution, updates, pose)
        else:
            back, both = poses.flow_of(poses.inverse(pose), frame.shape), torch.cat([frame, solution.observed.mean], -3)
            inside = within(back).view(*updates.rate.shape[:-2], *frame.shape[-2:])
            steadied, noisy = warp_camera(both, back).where(inside, behind).split(1, -3)
            solution = solution._replace(frames=steadied, observed=solution.observed._replace(mean=noisy))
            state, empty = super().learn(before, solution, updates, pose)
            state = state._replace(frame=frame, change=state.change + (frame - steadied))
            empty = warp_camera(empty, poses.flow_of(pose, frame.shape))
        known = state.background._replace(gains=running.clamp_gains(state.background.gains))
        return state._replace(background=known), empty

    def store(self, state: FastStream) -> Fields:
        rest = poses.at_rest(1, state.frame)[0].expand(*state.frame.shape[:-3], 3, 3)
        return {f"still.{name}": x for name, x in super().store(state).items()} | {"pose": rest}

    def restore(self, fields: Fields) -> FastStream:
        """A stored basis may be as another pose saw it."""
        state, pose = super().restore({name.removeprefix("still."): x for name, x in fields.items()}), fields["pose"]
        flow, known = poses.flow_of(pose.reshape(-1, 3, 3), state.frame.shape), state.background
        return state._replace(background=known._replace(basis=warp_camera(known.basis, flow))) if flow.any() else state


def _basis_for(frame: Tensor, gains: Tensor) -> Tensor:
    """Basis images that give a frame with these gains. All but the first are black."""
    return F.pad(frame.detach() / gains[..., :1, None].clamp_min(0.01), (0, 0, 0, 0, 0, gains.shape[-1] - 1))


@dataclasses.dataclass(frozen=True)
class Follower:
    """Moves the background of a `RunningKeeper`."""

    shakes: bool = False  # whether a clip's backgrounds follow a shake too

    def follow_clip(self, clip: Solved, found: ClipMasks) -> Solved:
        assert clip.memory is not None
        panned = (found.status == Status.MOVING).any(-1)[..., None, None, None]
        if not holds("is followed", moved := found.moved if self.shakes else panned):
            return clip
        model, background = clip.memory, registered_background(found, clip.frames)
        # After a pan, a stream goes on from the last background alone.
        alone = F.pad(torch.ones_like(model.gains[..., :1]), (0, model.gains.shape[-1] - 1))
        basis = _basis_for(background[..., -1:, :, :], alone[..., -1:, :]).where(panned, model.basis)
        model = model._replace(basis=basis, gains=alone.where(panned[..., 0], model.gains))
        return clip._replace(background=background.where(moved, clip.background)).remembering(model)

    def last_frame(self, state: FastStream) -> Tensor:
        return state.frame

    def compensate_pan(self, state: FastStream, pan: Pan) -> FastStream:
        basis, gains, weight, grain, hidden = state.background
        basis = warp_camera(basis, pan.flow).where(pan.known, _basis_for(pan.frame, gains))
        weight, hidden = warp_camera(weight, pan.flow).clamp(constants.COVERED_WEIGHT, 1), warp_camera(hidden, pan.flow)
        excess = warp_camera(state.excess.movedim(-1, -3), pan.step).relu().movedim(-3, -1)
        known = Background(basis, gains, weight, grain, hidden * pan.known)
        return FastStream(known, pan.frame, pan.frame - compose(gains, basis), excess)
