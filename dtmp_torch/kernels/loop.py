"""The doors to src/loop.cpp."""

from torch import Tensor

from dtmp_torch.kernels.library import fresh, given, run, spread_over


def search(
    residual: Tensor, overshoot: Tensor, unexplained: Tensor, alpha: Tensor, floor: Tensor
) -> tuple[Tensor, ...]:
    shape, each = residual.shape, (*residual.shape[:-1], 1, 1)
    residuals, left, stepped = (
        [given(x, shape) for x in (residual, overshoot, unexplained)],
        fresh(shape),
        fresh((5, *each)),
    )
    run(
        "search",
        shape[:-1].numel(),
        shape[-1],
        *residuals,
        spread_over(alpha, each),
        spread_over(floor, each),
        left,
        stepped,
    )
    return left.tensor, *stepped.tensor.unbind()


def blend(guess: Tensor, noisy: Tensor, denoised: Tensor, reach: Tensor, step: Tensor, spent: bool = False) -> Tensor:
    shape, each = noisy.shape, (*noisy.shape[:-2], 1, 1)
    pictures, shares = [spread_over(x, shape) for x in (guess, noisy, denoised)], (reach, step)
    out = pictures[0] if spent else fresh(shape)
    run("blend", shape[:-2].numel(), shape[-2:].numel(), *pictures, *(spread_over(x, each) for x in shares), out)
    return out.tensor


def roughness(first: Tensor, second: Tensor) -> Tensor:
    *axes, height, width = shape = first.shape
    if min(height, width) < 5:
        raise ValueError(f"a fourth difference needs 5x5 pixels, got {tuple(shape)}")
    out = fresh((*axes, 1, 2))
    run("roughness", shape[:-2].numel(), height, width, given(first, shape), given(second, shape), out)
    return out.tensor


def rounding(y: Tensor) -> Tensor:
    out = fresh((*y.shape[:-1], 1, 1))
    run("rounding", y.shape[:-1].numel(), y.shape[-1], given(y, y.shape), out)
    return out.tensor


def track_noise(last: Tensor, frame: Tensor, figures: tuple[Tensor, ...]) -> list[Tensor]:
    """The estimate, its certainty, and the new sample with its variance.

    `figures` has one number a camera for each of: the estimate, its certainty, the last sample's variance, the frame's,
    the noise in that, and the floor.
    """
    shape, each, (height, width) = last.shape, figures[0].shape, frame.shape[-2:]
    cameras, count = each.numel(), shape[:-2].numel()
    if count not in (cameras, 3 * cameras) or not 8 <= shape[-2] <= height or width < 8:
        raise ValueError(f"cannot find {cameras} cameras' noise from {tuple(shape)} and {tuple(frame.shape)}")
    pictures = given(last, (*shape[:-1], width)), given(frame, (*shape[:-2], height, width))
    outputs = [fresh(size) for size in (each, each, shape, each)]
    run(
        "track_noise",
        cameras,
        count // cameras,
        shape[-2],
        height,
        width,
        *pictures,
        *(given(x, each) for x in figures),
        *outputs,
    )
    return [array.tensor for array in outputs]
