"""The background of a stream: it follows slow changes, takes in what has stopped, and drops ghosts."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch import _cells
from dtmp_torch._tensors import can_ask, frame_mean
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.turbo.background import LowRank, denoise_basis
from dtmp_torch.turbo.loop import Solution

# The background learns from the denoised frame plus this share of what the denoiser took away. Without it,
# detail too faint to pass the shrinkage would never be learnt; with all of it, so would much noise.
_RAW_SHARE = 0.6
_UNKNOWN = 2.0  # the variance, in those of one frame's noise, of a cell that starts afresh
_UNSURE = 0.25  # above this variance, a difference from the background says little about foreground
_STEADY = 0.05  # a cell is still while its change between frames is under this share of its foreground's energy
_GHOST_FRAMES = 6  # how long a cell must be still before it is tested for being a ghost
_GHOST_CELLS = 4  # the test votes over 3×3 blocks of this many cells a side, so that a whole outline decides


class Scene(NamedTuple):
    """What a stream knows of its background. Maps are (..., 1, rows, columns), on cells."""

    basis: Tensor  # (..., rank, H, W)
    gains: Tensor  # (..., 1, rank): those of the last frame
    weight: Tensor  # how far each cell of the last frame was background
    variance: Tensor  # of the error in the first basis image
    cells: Tensor  # the last frame
    still: Tensor  # for how many frames each cell has been foreground without changing
    grain: Tensor  # (..., 1, 1, 1): the variance of the noise learnt since the basis was last denoised


def open_scene(model: LowRank, rank: int) -> Scene:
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
    return Scene(
        basis, gains, model.weight[..., -1:, :, :], variance, nothing, nothing, torch.zeros_like(frame_mean(nothing))
    )


def _with_first(basis: Tensor, first: Tensor) -> Tensor:
    return first if basis.shape[-3] == 1 else torch.cat([first, basis[..., 1:, :, :]], -3)


def _edges(x: Tensor) -> Tensor:
    """How much each cell differs from those across it, down and sideways, stacked on the frame axis."""
    x = _cells.extend(x, 1)
    return torch.stack([x[..., 2:, 1:-1] - x[..., :-2, 1:-1], x[..., 1:-1, 2:] - x[..., 1:-1, :-2]], -3).abs()


def _ghostly(background: Tensor, frame: Tensor, chance: Tensor) -> Tensor:
    """Where the foreground's outline is an edge of the background and not of the frame: there something has left."""
    old, new, outline = _edges(torch.cat([background, frame, chance], -3)).split(1, -4)
    votes = (outline * (old - 1.5 * new)).sum(-3)
    return _cells.repeat(_cells.blur(_cells.pool(votes, _GHOST_CELLS)), votes.shape, _GHOST_CELLS) > 0


class Sighting(NamedTuple):
    """What the mask makes of a solved frame."""

    chance: Tensor  # the foreground probability on cells
    youth: Tensor  # (..., 1, 1, 1): see `masks.Watch`
    frozen: bool  # whether the background is to stay as it is


def learn(
    scene: Scene, gains: Tensor, solution: Solution, seen: Sighting, adapt_frames: float, absorb_frames: float
) -> Scene:
    """Take in one frame: a Kalman step for each cell, in which foreground counts as noise."""
    background, observed, (chance, youth, _) = solution.background, solution.observed, seen
    change = solution.frames - background
    cells, behind = _cells.pool(solution.frames), _cells.pool(background)
    energy, motion = _cells.blur(torch.cat([cells - behind, cells - scene.cells], -3).square()).split(1, -3)
    covered = _cells.dilate(chance)
    still = torch.where(motion < _STEADY * energy, scene.still + 1, scene.still * 0.5) * (covered > 0.5)
    wrong: Tensor = youth  # how far each cell is to start afresh
    if not can_ask(still) or bool(still.max() > min(_GHOST_FRAMES, absorb_frames)):  # mostly, nothing stands still
        stale = (still > absorb_frames) | ((still > _GHOST_FRAMES) & _ghostly(behind, cells, chance))
        wrong = _cells.dilate(stale.to(youth.dtype)).maximum(youth)
    weight = (1 - 2 * covered).clamp_min(0).square()

    # Only the first basis image learns. The others have small gains, and would grow into whatever passes by.
    light = gains[..., :1, None]
    strength = light.square() + 1e-4
    noise = observed.variance / strength
    # A drift of this size a frame settles the gain at 1 / adapt_frames.
    variance = scene.variance + weight * noise / adapt_frames**2
    variance = variance.maximum(wrong * (_UNKNOWN * noise))
    belief = weight.maximum((variance / (_UNSURE * noise) - 1).clamp_max(1))
    gain = belief * variance / (belief * variance + noise)
    typical = gain.mean((-2, -1), keepdim=True)
    raw = _RAW_SHARE * (1 - youth)  # at a high gain, raw noise would swamp the background
    step = _cells.enlarge(gain, change.shape) * change.lerp(observed.mean - background, raw)
    basis = _with_first(scene.basis, torch.addcmul(scene.basis[..., :1, :, :], light / strength, step))
    grain = (1 - typical).square() * scene.grain + (typical * raw).square() * noise
    return Scene(basis, gains, belief + 1e-3, (1 - gain) * variance, cells, still, grain)


def polish(scene: Scene, denoiser: Denoiser) -> Scene:
    """Denoise the first basis image of what noise it has learnt since the last time."""
    first, _ = denoise_basis(scene.basis[..., :1, :, :], scene.grain[..., 0, 0].sqrt(), denoiser)
    return scene._replace(basis=_with_first(scene.basis, first), grain=torch.zeros_like(scene.grain))
