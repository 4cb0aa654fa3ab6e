"""How far the loop goes toward a prior's extrinsic message, which is `(denoised - alpha * noisy) / (1 - alpha)`."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch import kernels
from dtmp_torch._support.tensors import is_tracing, power
from dtmp_torch.kernels import constants
from dtmp_torch.turbo.linear import grouped


class LineSearch(NamedTuple):
    """A step and where it leads. All but the residual are (..., G, 1, 1)."""

    residual: Tensor
    alpha: Tensor
    reach: Tensor  # 1 / (1 - alpha): the message lies this far on the way from noisy to denoised
    size: Tensor  # from 0 to 1
    power: Tensor  # of the residual
    root: Tensor  # of that


def line_search(residual: Tensor, change: Tensor, floor: Tensor) -> Tensor:
    """The step in [0, 1], for each group (..., G, 1), that most lowers `|residual - step * change|`."""
    length = torch.linalg.vector_norm(change, dim=-1, keepdim=True)
    size = torch.addcmul(floor[..., 0], length, length, value=1 / change.shape[-1])
    return ((residual * change).mean(-1, keepdim=True) / size).clamp(0, 1)


@kernels.reference_for(lambda *given: LineSearch(*kernels.loop.search(*given)))
def search(residual: Tensor, overshoot: Tensor, unexplained: Tensor, alpha: Tensor, floor: Tensor) -> LineSearch:
    """Find the step from the residuals of the guess, of the noisy frames and of the denoised. It needs no transform."""
    alpha = alpha.clamp(0, constants.MAX_ALPHA)
    reach = (1 - alpha).reciprocal()
    change = residual - overshoot.lerp(unexplained, reach[..., 0])
    size = line_search(residual, change, floor)
    residual = torch.addcmul(residual, size, change, value=-1)
    after = grouped(power(residual))
    return LineSearch(residual, alpha, reach, size[..., None], after, after.detach().sqrt())


@kernels.reference_for(kernels.loop.blend)
def blend(
    guess: Tensor, noisy: Tensor, denoised: Tensor, reach: Tensor, size: Tensor, may_overwrite: bool = False
) -> Tensor:
    """Take a step of this size from the guess. Overwriting that saves the memory of a clip."""
    message = noisy.lerp(denoised, reach)
    if is_tracing() or (torch.is_grad_enabled() and any(x.requires_grad for x in (guess, message, size))):
        return guess.lerp(message, size)
    return torch.lerp(guess, message, size, out=guess if may_overwrite else message)
