"""The bindings to src/loop.py and src/scene.py, which serve the steps of a stream."""

from typing import NamedTuple

from torch import Tensor

from dtmp_torch.kernels import constants as K
from dtmp_torch.kernels.gpu.choice import MOST_PIXELS
from dtmp_torch.kernels.gpu.launching import READINGS, blocks, launch, programs_for


class LoopState(NamedTuple):
    """The first two are as `y` (..., 1, m), and the rest are (..., 1, 1, 1)."""

    residual: Tensor  # of the next guess
    scaled: Tensor  # what the operator's adjoint is to add to that guess, or in the end to the denoised frame
    variance: Tensor  # of the next message
    reach: Tensor
    taken: Tensor  # the size of the step, or 0 if the loop is done
    root: Tensor
    alpha: Tensor
    size: Tensor
    noise_std: Tensor


def step(
    readings: tuple[Tensor, ...], figures: tuple[Tensor, ...], rate: float, tolerance: float, first: bool, last: bool
) -> LoopState:
    """From `y`, its prediction and the last residual, and from alpha, the floor and the noise."""
    shape = readings[0].shape
    if shape[-2] != 1 or shape[-1] > MOST_PIXELS:
        raise ValueError(f"the readings of one frame cannot have shape {tuple(shape)}")
    each = (*shape[:-1], 1, 1)
    inputs = [(x, shape) for x in readings] + [(x, each) for x in figures]
    numbers = shape[-1], float(rate), float(tolerance), int(first), int(last), READINGS
    residual, scaled, found = launch("loop.step", shape[:-1].numel(), inputs, [shape, shape, (7, *each)], numbers)
    return LoopState(residual, scaled, *found.unbind())


def track_noise(estimates: Tensor, figures: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """As `turbo.noise._tracked`."""
    each, block = figures[0].shape, blocks()[0]
    inputs = [(estimates, each), *((x, each) for x in figures)]
    programs = programs_for(each.numel(), block)
    return tuple(launch("loop.track_noise", programs, inputs, [each] * 3, [each.numel(), block]))


def update_background(
    basis: Tensor, gains: Tensor, grain: Tensor, hidden: Tensor, *others: Tensor
) -> tuple[Tensor, ...]:
    """As `background.running.update`, for rank 1."""
    frame, noisy, variance, background, clear, rate, settle = others
    shape, block, typical = frame.shape, blocks()[0], rate.mean((-2, -1), keepdim=True)
    if shape[-2:].numel() > MOST_PIXELS:
        raise ValueError(f"the background's kernel cannot take pictures of {tuple(shape)}")
    each, cells = (*shape[:-2], 1, 1), (*shape[:-2], *(-(-side // 4) for side in shape[-2:]))
    inputs = [(x, tuple(shape)) for x in (basis, hidden, frame, noisy, background)]
    inputs += [(x.expand(cells), cells) for x in (clear, rate, settle)]
    inputs += [(x.expand(each), each) for x in (gains[..., None], grain, variance, typical)]
    programs, outputs = shape[:-2].numel() * programs_for(shape[-2:].numel(), block), [*[shape] * 3, each[:-1], each]
    basis, hidden, change, gains, grain = launch(
        "scene.update_background", programs, inputs, outputs, [*shape[-2:], block]
    )
    return basis, gains, clear + K.COVERED_WEIGHT, grain, hidden, change
