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
