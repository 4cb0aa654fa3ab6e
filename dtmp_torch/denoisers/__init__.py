"""Denoisers: `denoiser(x, sigma)` takes (B, C, H, W) and the noise's standard deviation, a float or (B,)."""

from dtmp_torch.denoisers.sliding_dct import SlidingDCT

__all__ = ["SlidingDCT"]
