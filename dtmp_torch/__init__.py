"""Compressed video background subtraction by denoising-based turbo message passing."""

from dtmp_torch import denoisers, methods
from dtmp_torch.io.measurements import load_measurements, save_measurements
from dtmp_torch.io.video import read_video
from dtmp_torch.metrics import psnr
from dtmp_torch.offline import separate
from dtmp_torch.online import OnlineSeparator
from dtmp_torch.operators import FrameDCT, VideoDCT
from dtmp_torch.results import Iteration, Progress, Result

__version__ = "0.1.0"

__all__ = [
    "FrameDCT",
    "Iteration",
    "OnlineSeparator",
    "Progress",
    "Result",
    "VideoDCT",
    "denoisers",
    "load_measurements",
    "methods",
    "psnr",
    "read_video",
    "save_measurements",
    "separate",
]
