"""Shrinkage of the DCT of the blocks that JPEG and video codecs work in."""

import torch
from torch import Tensor

from dtmp_torch._support.modules import uses_cpu_kernels
from dtmp_torch._support.tensors import constant
from dtmp_torch.denoisers import lapped
from dtmp_torch.denoisers.base import KnownDivergence, per_sample
from dtmp_torch.denoisers.sliding_dct import smooth_threshold

_SIDE = lapped.PATCH
_THRESHOLD = 2.6  # standard deviations of the noise


@constant
def _transform(dtype: torch.dtype, device: torch.device) -> Tensor:
    line = lapped.dct_matrix(_SIDE, dtype, device)
    return (line[:, None, :, None] * line[None, :, None, :]).reshape(_SIDE**2, -1)


@uses_cpu_kernels
class BlockDCT(KnownDivergence):
    """Footage that has been through a codec is sparse in these very blocks. For any other, `SlidingDCT` is better."""

    def with_divergence(self, x: Tensor, sigma: float | Tensor) -> tuple[Tensor, Tensor]:
        (height, width), transform, mean = x.shape[-2:], _transform(x.dtype, x.device), x.mean((2, 3), keepdim=True)
        padded = lapped.pad(x - mean, 0, -width % _SIDE, 0, -height % _SIDE)
        blocks = padded.unfold(2, _SIDE, _SIDE).unfold(3, _SIDE, _SIDE)
        coefficients = blocks.flatten(-2) @ transform.T
        gain, slope = smooth_threshold(coefficients / (_THRESHOLD * per_sample(x, sigma)[..., None]))
        kept = ((coefficients * gain) @ transform).view(blocks.shape).transpose(3, 4).reshape(padded.shape)
        return mean + kept[..., :height, :width], slope.mean((1, 2, 3, 4))
