"""What frames look like: the learned prior of `"fast"` and `"best"`."""

from dtmp_torch.priors.band_net import BandNet

__all__ = ["BandNet"]
