"""The background of a stream: it follows slow changes, takes in what has stopped, and drops ghosts."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.tensors import can_ask, constant, frame_mean, scalar
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.kernels import filters
from dtmp_torch.operators.colour import grey
from dtmp_torch.scene.low_rank import LowRank, denoise_basis
from dtmp_torch.turbo.loop import Solution
from dtmp_torch.turbo.messages import Memory

# The background learns from the denoised frame plus this share of what the denoiser took away. Without it,
# detail too faint to pass the shrinkage would never be learnt; with all of it, so would much noise.
_RAW_SHARE = 0.6
_UNKNOWN = 2.0  # the variance, in those of one frame's noise, of a cell that starts afresh
_UNSURE = 0.25  # above this variance, a difference from the background says little about foreground
_STEADY = 0.05  # a cell is still while its change between frames is under this share of its foreground's energy
_GHOST_FRAMES = 6  # how long a cell must be still before it is tested for being a ghost
_GHOST_CELLS = 4  # the test votes over 3×3 blocks of this many cells a side, so that a whole outline decides


class Background(NamedTuple):
    """What a stream knows of its background. Maps are (..., 1, rows, columns), on cells."""

    basis: Tensor  # (..., rank, H, W)
    gains: Tensor  # (..., 1, rank): those of the last frame
    weight: Tensor  # how far each cell of the last frame was background
    variance: Tensor  # of the error in the first basis image
    cells: Tensor  # the last frame
    still: Tensor  # for how many frames each cell has been foreground without changing
    grain: Tensor  # (..., 1, 1, 1): the variance of the noise learnt since the basis was last denoised


def opened(model: LowRank, rank: int) -> Background:
    """Go on from the background of a clip. Where that has too low a rank, add slopes of light across the picture."""
    basis, gains = model.basis, model.gains[..., -1:, :]
    missing = rank - basis.shape[-3]
    if missing > 0:
        k = torch.arange(missing, device=basis.device)[:, None, None]
        down, across = (torch.linspace(0, math.pi, n, dtype=basis.dtype, device=basis.device) for n in basis.shape[-2:])
        waves = torch.where(k % 2 == 0, across, down[:, None]).mul(k // 2 + 1).cos()
        basis, gains = torch.cat([basis, basis[..., :1, :, :] * waves], -3), F.pad(gains, (0, missing))
    nothing = torch.zeros_like(model.variance)
    # Cells that objects kept covered must not count as unknown, or they would take in whatever is there now.
    variance = model.variance.minimum(2 * frame_mean(model.variance.log()).exp())
    return Background(
        basis, gains, model.weight[..., -1:, :, :], variance, nothing, nothing, torch.zeros_like(frame_mean(nothing))
    )


def _with_first(basis: Tensor, first: Tensor) -> Tensor:
    return first if basis.shape[-3] == 1 else torch.cat([first, basis[..., 1:, :, :]], -3)


@constant
def _across(dtype: torch.dtype, device: torch.device) -> Tensor:
    before, here, after = torch.eye(3, dtype=dtype, device=device)
    down = (after - before)[:, None] * here
    return torch.stack([down, down.T])[:, None]


def _edges(x: Tensor) -> Tensor:
    """How much each cell differs from those across it, down and sideways, stacked after the frame axis."""
    planes = filters.extend(x, 1).flatten(0, -3)[:, None]
    return F.conv2d(planes, _across(x.dtype, x.device)).abs().unflatten(0, x.shape[:-2])


def _ghostly(background: Tensor, frame: Tensor, chance: Tensor) -> Tensor:
    """Where the foreground's outline is an edge of the background and not of the frame: there something has left."""
    old, new, outline = _edges(torch.cat([background, frame, chance.expand_as(frame)], -3)).split(1, -4)
    votes = grey((outline * old.sub(new, alpha=1.5)).sum(-3), chance)
    return filters.repeat(filters.blur(filters.pool(votes, _GHOST_CELLS)), votes.shape, _GHOST_CELLS) > 0


class Sighting(NamedTuple):
    """What the mask makes of a solved frame."""

    chance: Tensor  # the foreground probability on cells
    youth: Tensor  # (..., 1, 1, 1): see `masks.Watch`
    frozen: bool  # whether the background is to stay as it is


def learn(
    scene: Background, solution: Solution[Memory], seen: Sighting, adapt_frames: float, absorb_frames: float
) -> Background:
    """Take in one frame: a Kalman step for each cell, in which foreground counts as noise."""
    background, observed, (chance, youth, _) = solution.background, solution.observed, seen
    cells, behind = filters.pool(solution.frames), filters.pool(background)
    # Colour channels decide together: one in which an object hardly shows would never take it in.
    energies = grey((cells - torch.cat([behind, scene.cells], -3)).square(), chance)
    energy, motion = filters.blur(energies).chunk(2, -3)
    covered = filters.dilate(chance)
    still = torch.where(motion < _STEADY * energy, scene.still + 1, scene.still * 0.5) * (covered > 0.5)
    wrong: Tensor = youth  # how far each cell is to start afresh
    if not can_ask(still) or bool(still.max() > min(_GHOST_FRAMES, absorb_frames)):  # mostly, nothing stands still
        hurry = max(absorb_frames / _GHOST_FRAMES - 1, 0)  # a ghost's time runs faster by this much
        stale = torch.addcmul(still, still, _ghostly(behind, cells, chance), value=hurry) > absorb_frames
        wrong = filters.dilate(youth.maximum(stale))
    weight = torch.rsub(covered, 1, alpha=2).relu().square()

    # Only the first basis image learns. The others have small gains, and would grow into whatever passes by.
    light = scene.gains[..., :1, None]
    strength = torch.addcmul(scalar(1e-4, light), light, light)
    noise = observed.variance / strength
    # Variances are now in units of that noise. A drift of this size a frame settles the gain at 1 / adapt_frames.
    variance = (scene.variance / noise).add_(weight, alpha=adapt_frames**-2).maximum(_UNKNOWN * wrong)
    # The noise falls when objects stop. That alone must not make a cell unsure of what it was sure of a frame ago.
    unsure = torch.rsub(variance, -1, alpha=-1 / _UNSURE).minimum(scene.weight.add(wrong, alpha=_UNKNOWN / _UNSURE))
    belief = unsure.clamp(weight, scalar(1, weight))
    odds = belief * variance
    gain = odds / (odds + 1)
    raw = torch.rsub(youth, _RAW_SHARE, alpha=_RAW_SHARE)  # at a high gain, raw noise would swamp the background
    miss = solution.frames.lerp(observed.mean, raw).sub_(background)
    first = torch.addcmul(scene.basis[..., :1, :, :], filters.enlarge(gain * (light / strength), miss.shape), miss)
    typical = frame_mean(gain)
    grain = torch.addcmul((1 - typical).square() * scene.grain, (typical * raw).square(), noise)
    variance = torch.addcmul(variance, gain, variance, value=-1) * noise
    return Background(_with_first(scene.basis, first), scene.gains, belief + 1e-3, variance, cells, still, grain)


def polish(scene: Background, denoiser: Denoiser) -> Background:
    """Denoise the first basis image of what noise it has learnt since the last time."""
    first, _ = denoise_basis(scene.basis[..., :1, :, :], scene.grain[..., 0, 0].sqrt(), denoiser)
    return scene._replace(basis=_with_first(scene.basis, first), grain=torch.zeros_like(scene.grain))
