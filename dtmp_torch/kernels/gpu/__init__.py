"""Triton kernels for CUDA devices. The files in `src/` import Triton, and are loaded at first use."""

from dtmp_torch.kernels.gpu import operators, prior, stream
from dtmp_torch.kernels.gpu.choice import Trial
