"""The bindings to src/loop.cpp."""

from torch import Tensor

from dtmp_torch.kernels.cpu.calling import broadcast, run


def search(
    residual: Tensor, overshoot: Tensor, unexplained: Tensor, alpha: Tensor, floor: Tensor
) -> tuple[Tensor, ...]:
    shape, each = residual.shape, (*residual.shape[:-1], 1, 1)
    residuals = (residual, shape), (overshoot, shape), (unexplained, shape)
    figures = broadcast(alpha, each), broadcast(floor, each)
    left, stepped = run("search", shape[:-1].numel(), shape[-1], *residuals, *figures, shape, (5, *each))
    return left, *stepped.unbind()


def blend(
    guess: Tensor, noisy: Tensor, denoised: Tensor, reach: Tensor, step: Tensor, may_overwrite: bool = False
) -> Tensor:
    shape, each = noisy.shape, (*noisy.shape[:-2], 1, 1)
    inputs = *(broadcast(x, shape) for x in (guess, noisy, denoised)), broadcast(reach, each), broadcast(step, each)
    return run("blend", shape[:-2].numel(), shape[-2:].numel(), *inputs, inputs[0] if may_overwrite else shape)[0]


def roughness(clip: Tensor, stride: int) -> Tensor:
    *axes, frames, height, width = shape = clip.shape
    if min(height, width) < 5 or frames < 2 or stride < 1:
        raise ValueError(f"a fourth difference needs pairs of 5x5 pixels, got {tuple(shape)} with stride {stride}")
    out = (*axes, len(range(1, frames, stride)), 1, 2)
    return run("roughness", shape[:-3].numel(), frames, stride, height, width, (clip, shape), out)[0]


def rounding(y: Tensor) -> Tensor:
    shape = y.shape
    return run("rounding", shape[:-1].numel(), shape[-1], (y, shape), (*shape[:-1], 1, 1))[0]


def track_noise(last: Tensor, frame: Tensor, figures: tuple[Tensor, ...]) -> list[Tensor]:
    """The estimate, its certainty, and the new sample with its variance.

    `figures` has one number a camera for each of: the estimate, its certainty, the last sample's variance, the frame's,
    the noise in that, and the floor.
    """
    shape, each, (height, width) = last.shape, figures[0].shape, frame.shape[-2:]
    cameras, count = each.numel(), shape[:-2].numel()
    if count not in (cameras, 3 * cameras) or not 8 <= shape[-2] <= height or width < 8:
        raise ValueError(f"cannot find {cameras} cameras' noise from {tuple(shape)} and {tuple(frame.shape)}")
    pictures = (last, (*shape[:-1], width)), (frame, (*shape[:-2], height, width))
    sizes = cameras, count // cameras, shape[-2], height, width
    return run("track_noise", *sizes, *pictures, *[(x, each) for x in figures], each, each, shape, each)


def mix_channels(matrix: Tensor, x: Tensor) -> Tensor:
    shape = (*x.shape[:-4], 3, *x.shape[-3:])
    return run("mix_channels", x.shape[:-4].numel(), x.shape[-3:].numel(), (matrix, (3, 3)), (x, shape), None, shape)[0]
