"""Compiled CPU kernels. Each has a twin in plain torch, which is its specification and serves wherever it cannot."""

from dtmp_torch.kernels.choice import path, serve, twin_of
from dtmp_torch.kernels.cpu import cells, frame, loop, low_rank, motion, networks, operators, patches, scene, stacks

__all__ = [
    "cells",
    "frame",
    "loop",
    "low_rank",
    "motion",
    "networks",
    "operators",
    "patches",
    "path",
    "scene",
    "serve",
    "stacks",
    "twin_of",
]
