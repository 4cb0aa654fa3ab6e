"""The transform of the learned prior: 8×8 patches every 4 pixels, whose 64 coefficients fall into 16 bands."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import HOST, constant
from dtmp_torch.denoisers import lapped

STRIDE = 4
BANDS = 16  # frequencies 0, 1, 2-3 and 4-7 along each axis


@constant
def lines() -> tuple[Tensor, Tensor]:
    """The analysis and the synthesis along one axis, in float64, with one atom a row.

    It is a windowed DCT whose atoms, but for the first, are blind to a constant. A flat object then costs one
    coefficient, and the background's detail does not depend on its brightness.
    """
    window = torch.sin(math.pi * (torch.arange(lapped.PATCH, dtype=torch.float64, device=HOST) + 0.5) / lapped.PATCH)
    analysis = lapped.dct_matrix(lapped.PATCH, torch.float64, HOST) * window.sqrt()
    analysis[1:] -= analysis[1:].sum(1, keepdim=True) / analysis[0].sum() * analysis[0]
    analysis /= analysis.norm(dim=1, keepdim=True)
    return analysis, (torch.linalg.inv_ex(analysis).inverse.T * window.square()).contiguous()


class Bands(NamedTuple):
    """The transform's constants."""

    atoms: lapped.Atoms
    average: Tensor  # (64, 16): from coefficients to the mean of each band
    repeat: Tensor  # (16, 64): from a value for each band to its coefficients
    share: Tensor  # (16,): how much of a pixel passes through each band; sums to 1


def bands(dtype: torch.dtype, device: torch.device) -> Bands:
    """Build the constants."""
    k = torch.arange(lapped.PATCH, device=device)
    octave = (k > 0).long() + (k > 1) + (k > 3)
    member = ((4 * octave[:, None] + octave).view(-1, 1) == torch.arange(BANDS, device=device)).to(dtype)
    atoms = lapped.atoms_of(*lines(), STRIDE, dtype, device)
    return Bands(atoms, member / member.sum(0), member.T.contiguous(), atoms.share @ member)


def grid(shape: tuple[int, ...]) -> tuple[int, int]:
    """The rows and columns of patches that cover pictures of `shape`."""
    return -(-shape[-2] // STRIDE) + 1, -(-shape[-1] // STRIDE) + 1
