"""Denoisers: `denoiser(x, sigma)` takes (B, C, H, W) and the noise's standard deviation, a float or (B,)."""

from dtmp_torch.denoisers.bm3d import BM3D
from dtmp_torch.denoisers.dncnn import DnCNN
from dtmp_torch.denoisers.low_rank import BestRank, HardSVT, SoftSVT
from dtmp_torch.denoisers.rescaled import Rescaled
from dtmp_torch.denoisers.sliding_dct import SlidingDCT
from dtmp_torch.denoisers.small_net import SmallNet
from dtmp_torch.denoisers.sparse import SoftThreshold, SureLet
from dtmp_torch.denoisers.wavelet import Wavelet

__all__ = [
    "BM3D",
    "BestRank",
    "DnCNN",
    "HardSVT",
    "Rescaled",
    "SlidingDCT",
    "SmallNet",
    "SoftSVT",
    "SoftThreshold",
    "SureLet",
    "Wavelet",
]
