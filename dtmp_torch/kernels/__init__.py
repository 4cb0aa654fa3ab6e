"""Kernels for CPUs and GPUs. Each has a reference in plain torch, which specifies it and runs wherever it cannot."""

from dtmp_torch.kernels import branches, gpu
from dtmp_torch.kernels.choice import OnTriton, path, reference_for, serve
from dtmp_torch.kernels.cpu import cells, frame, loop, low_rank, motion, networks, operators, patches, scene, stacks
