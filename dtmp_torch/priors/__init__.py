"""What frames look like: the learned prior, the paper's three factors, and beside them the baselines' solvers."""

from dtmp_torch.priors.band_net import BandNet

__all__ = ["BandNet"]
