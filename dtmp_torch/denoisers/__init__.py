"""Denoisers: `denoiser(x, sigma)` takes (B, C, H, W) and the noise's standard deviation, a float or (B,)."""

from dtmp_torch.denoisers.bm3d import BM3D
from dtmp_torch.denoisers.low_rank import BestRank, HardSVT, SoftSVT
from dtmp_torch.denoisers.sliding_dct import SlidingDCT
from dtmp_torch.denoisers.sparse import SoftThreshold, SureLet
from dtmp_torch.denoisers.wavelet import Wavelet

__all__ = ["BM3D", "BestRank", "HardSVT", "SlidingDCT", "SoftSVT", "SoftThreshold", "SureLet", "Wavelet"]
