"""What training lowers. An objective draws an example with the generator it is given, and returns the loss."""

from collections.abc import Callable

import torch
from torch import Tensor

from dtmp_torch.denoisers import SmallNet
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.offline import separate
from dtmp_torch.operators import FrameDCT
from dtmp_torch.training.pictures import crop, crops

Objective = Callable[[torch.Generator], Tensor]

_BATCH, _SIDE = 8, 64
_CLIP = (16, 64, 64)


def denoising(net: SmallNet, pictures: list[Tensor], device: torch.device) -> Objective:
    """The error in removing Gaussian noise: mostly near 25 of 255, and for a quarter of the crops from 2 to 500."""
    side = min(_SIDE, *(min(picture.shape) // 8 * 8 for picture in pictures))
    if side == 0:
        raise ValueError(f"training needs frames of at least 8x8 pixels, got {tuple(pictures[0].shape)}")

    def loss(rng: torch.Generator) -> Tensor:
        clean = crops(pictures, _BATCH, side, rng)
        breadth = torch.where(torch.arange(_BATCH) % 4 == 0, 1.5, 0.35)
        sigma = 0.095 * (breadth * torch.randn(_BATCH, generator=rng)).clamp(-2.5, 3).exp().view(-1, 1, 1, 1)
        noise = torch.randn(clean.shape, generator=rng)
        error = (net.noise((clean / sigma + noise).to(device)) - noise.to(device)).square().mean((1, 2, 3))
        return (error + 0.15).log().mean()  # between PSNR, which flat crops would rule, and the plain mean

    return loss


def recovery(method: AnyMethod, video: Tensor, rate: float) -> Objective:
    """The logarithm of the error in recovering a random block of `video` with `method`, from new patterns."""

    def loss(rng: torch.Generator) -> Tensor:
        clip = crop(video, _CLIP, rng)
        op = FrameDCT(clip.shape[1:], rate, int(torch.randint(2**31, (), generator=rng)))
        return ((separate(op.A(clip), op, method).frames - clip).square().mean() + 1e-10).log()

    return loss
