"""Training the schedule and the network of annealing through whole solves, over many kinds of camera. On a CPU."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch.denoisers.lapped import dct_matrix
from dtmp_torch.methods import Best, Fast
from dtmp_torch.motion.warping import pixel_grid, warp_frames
from dtmp_torch.operators import CodedExposure
from dtmp_torch.operators.binding import bindable
from dtmp_torch.operators.colour import from_rgb
from dtmp_torch.priors.annealed import AnnealedPrior
from dtmp_torch.priors.band_net import BandNet
from dtmp_torch.training.clips import FRAMES, SIDE, Dice, Source, softened
from dtmp_torch.training.objectives import Objective
from dtmp_torch.turbo.admm import admm
from dtmp_torch.turbo.linear import LinearStep
from dtmp_torch.turbo.loop import Task
from dtmp_torch.turbo.pairing import linear_step

_SIDE = 40  # of what is solved. The rest of a generated clip is room to pan in
_EASY = (
    0.002  # an error under this share of the contrast's power matters little: a frame's PSNR is set by its hard parts
)
_OWN = 0.15  # the weight of the prior's own error, which the mask is found from


class _Operator(NamedTuple):
    A: Callable[[Tensor], Tensor]
    A_adjoint: Callable[[Tensor], Tensor]


class _Moved(torch.autograd.Function):
    """Goes back along the flow for its gradient. That is nearly the transpose, and stays on the kernel."""

    @staticmethod
    def forward(context: Any, pictures: Tensor, flow: Tensor) -> Tensor:
        context.flow = flow
        return warp_frames(pictures, flow, "lanczos")

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return warp_frames(gradients[0], -context.flow, "lanczos"), None


@dataclasses.dataclass(frozen=True)
class _Learning(AnnealedPrior):
    def move(self, pictures: Tensor, flow: Tensor) -> Tensor:
        return _Moved.apply(pictures, flow)


def _choice(dice: Dice, *options: Any) -> Any:
    return options[int(dice.uniform(0, len(options) - 1e-3))]


def _scene(source: Source, dice: Dice) -> tuple[Tensor, Tensor]:
    """A clip (T, H, W) and its background: up to three generated clips, which may slide over one another."""
    frames, backgrounds = source(dice.rng)
    detail = frames[:, 0].diff().square().mean((1, 2)) * (1.5 * torch.randn(len(frames), generator=dice.rng)).exp()
    times, margin = torch.arange(FRAMES).view(-1, 1, 1, 1) - FRAMES / 2, (SIDE - _SIDE) // 2
    places, layers = pixel_grid(SIDE, SIDE, frames.dtype, frames.device) - SIDE / 2, []
    for layer, index in enumerate(detail.argsort(descending=True)[: _choice(dice, 1, 1, 2, 2, 3)].tolist()):
        zoom = dice.uniform(-0.1, 0.3).relu()
        speed = dice.coin(0.9 if layer else 0.35) * dice.scale(0.2, 2.5)
        flow = zoom * places + speed * times * (dice.normal(2) + 0.006 * dice.normal() * places)
        cover = (25 * (dice.field(1, 4) - 0.4)).clamp(0, 1)[0].expand(FRAMES, -1, -1)
        layers.append([warp_frames(x, flow, "lanczos") for x in (frames[index], cover)])
        if layer == 0:
            background = warp_frames(backgrounds[index], zoom * places, "lanczos")
    clip = layers[0][0]
    for frames, cover in layers[1:]:
        clip = clip.lerp(frames, cover.clamp(0, 1))
    return clip[:, margin:-margin, margin:-margin], background[:, margin:-margin, margin:-margin]


def _masks(count: int, dice: Dice) -> Tensor:
    """Random ones, a plate that slides, a rolling shutter, or one frame a pixel. Some are coarse, blurred or faint."""
    noise, t = torch.rand(count, _SIDE, _SIDE, generator=dice.rng), torch.arange(count).view(-1, 1, 1)
    if dice.coin(0.12):
        noise = noise[:, ::2, ::2].repeat_interleave(2, 1).repeat_interleave(2, 2)
    plate = torch.stack([noise[0].roll(shift, 0) for shift in range(count)])
    rolling = (torch.arange(_SIDE).view(-1, 1) - t).remainder(count).expand_as(noise) < (count + 1) // 2
    kinds = *[noise < 0.5] * 5, noise < dice.uniform(0.2, 0.6)[0], plate < 0.5, plate < 0.5, noise
    masks = _choice(dice, *kinds, _choice(dice, rolling, noise.argmax(0) == t)).float()
    if dice.coin(0.12):
        masks = softened(masks, dice.uniform(0.3, 0.8), dice.uniform(0.3, 0.8))[0] + dice.uniform(0, 0.15)[0]
    return masks


def _framewise(count: int, dice: Dice) -> _Operator:
    """Missing pixels, blocks, or the lowest frequencies. The first two may change from frame to frame."""
    rate, sets = float(dice.scale(0.04, 0.6)), count if dice.coin(0.6) else 1
    kind, side = _choice(dice, "pixels", "pixels", "blocks", "blocks", "low"), _choice(dice, 8, 10, 20)
    if kind == "pixels":
        kept = (torch.rand(sets, _SIDE, _SIDE, generator=dice.rng) < 1.4 * rate).float()
        return _Operator(kept.mul, kept.mul)
    if kind == "low":
        low = dct_matrix(_SIDE, torch.float32, torch.device("cpu"))[: round(_SIDE * rate**0.5)]
        return _Operator(lambda x: low @ x @ low.T, lambda y: low.T @ y @ low)
    rows = torch.linalg.qr(torch.randn(sets, side**2, math.ceil(rate * side**2), generator=dice.rng))[0]
    return _Operator(
        lambda x: F.unfold(x[:, None], side, stride=side).mT @ rows,
        lambda y: F.fold(rows @ y.mT, _SIDE, side, stride=side)[:, 0],
    )


def _measured(truth: Tensor, snapshot: bool, dice: Dice) -> tuple[LinearStep, Tensor]:
    """The readings of a clip, perhaps noisy or clipped, and the variance of that noise as the solver has it."""
    colour, masks = truth.ndim == 4, _masks(len(truth), dice)
    op: Any = CodedExposure(masks, bayer="GRBG" if colour else None, calibrate=False)
    op = op if snapshot else _framewise(len(truth), dice)
    y = op.A(truth)
    std = float(dice.coin(0.25) * dice.scale(0.006, 0.12)) * (
        float(masks.square().sum(0).mean()) ** 0.5 if snapshot else 1
    )
    y = y + std * torch.randn(y.shape, generator=dice.rng) * (y != 0)
    if snapshot and dice.coin(0.12):
        op.saturation = max(float(y.quantile(float(dice.uniform(0.6, 0.98)))), 1e-3)
        y = y.clamp_max(op.saturation)
    linear = linear_step(y, bindable(op), 0)
    return linear, (y.new_full((1, 1, 1), std) / linear.sensing.scale).square()


def objective(net: BandNet, source: Source) -> Objective:
    """The error of one solve: of a snapshot, a picture or a clip, alone or as the next step of a stream."""

    def loss(rng: torch.Generator) -> Tensor:
        dice = Dice(rng, 1)
        (clip, background), snapshot = _scene(source, dice), bool(dice.coin(0.65))
        count = _choice(dice, 2, 4, 6, 8, 8, 8, 8, 8, 10, 11) if snapshot else _choice(dice, 1, 1, 1, 1, 3, 6)
        streams = bool(dice.coin(0.5 if count == 1 else 0.2 * snapshot))
        if snapshot and count < 8 and dice.coin(0.3):
            tint = (dice.uniform(0.1, 0.5) * dice.field(3, 4, _SIDE)).exp()
            clip, background = (x[:, None].clamp_min(1e-3) ** tint for x in (clip, background))
        first = int(dice.uniform(1, FRAMES - count + 0.999))
        truth, before = clip[first : first + count].contiguous(), clip[first - 1 : first]
        linear, noise = _measured(truth, snapshot, dice)
        if truth.ndim == 4:
            truth, before, background = map(from_rgb, (truth, before, background))
        # A stream's earlier answers have errors of their own.
        error = truth.std() * dice.scale(0.02, 0.25)[0]
        before, background = (
            softened(x + error * torch.randn(x.shape, generator=rng), *[dice.uniform(0.25, 0.6)] * 2).view(x.shape)
            for x in (before, background)
        )

        method = (Best if dice.coin(0.35) else Fast)(prior=net)
        iterations = method.frame_iterations if streams and count == 1 else method.iterations
        iterations = max(1, round(iterations * float(dice.scale(0.25, 2)))) if dice.coin(0.15) else iterations
        told = bool(dice.coin(0.5)) or not noise  # so the trial learns to remove noise, and loses on clean readings
        linear.sensing.repeats = bool(dice.coin(0.3)) and not snapshot if streams else linear.sensing.repeats
        task = Task(linear, noise * told, not told, iterations, 0.0)
        prior, plan = method.annealer(task, *((before, background) if streams else (None, None)))
        base = before if streams and count == 1 else linear.blank()
        if plan.denoised:
            plan = plan._replace(denoised=min(iterations, max(1, plan.denoised + _choice(dice, -1, 0, 0, 1))))
        # The contrast of a whole frame differs from that of a part of it.
        plan = plan._replace(contrast=float(dice.scale(0.6, 4)))
        found = admm(task, _Learning(**vars(prior)), base, plan)
        easy = _EASY * truth.var() + 1e-6
        final, own = (((x - truth).square().mean() + easy).log() for x in (found.frames, found.denoised))
        return final + _OWN * own

    return loss
