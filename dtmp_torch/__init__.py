"""Compressed video background subtraction by denoising-based turbo message passing."""

from dtmp_torch import denoisers, distributed, methods, motion, priors
from dtmp_torch.io.detector import Readings, read_readings
from dtmp_torch.io.measurements import load_measurements, save_measurements
from dtmp_torch.io.video import read_video
from dtmp_torch.metrics import psnr
from dtmp_torch.offline import separate
from dtmp_torch.online import OnlineSeparator
from dtmp_torch.operators import CodedExposure, DenseOperator, FrameDCT, FrameHadamard, VideoDCT
from dtmp_torch.prediction import predict, rate_for
from dtmp_torch.results import Iteration, Object, Progress, Result
from dtmp_torch.trust import FitWarning

__version__ = "0.1.0"

__all__ = [
    "CodedExposure",
    "DenseOperator",
    "FitWarning",
    "FrameDCT",
    "FrameHadamard",
    "Iteration",
    "Object",
    "OnlineSeparator",
    "Progress",
    "Readings",
    "Result",
    "VideoDCT",
    "denoisers",
    "distributed",
    "load_measurements",
    "methods",
    "motion",
    "predict",
    "priors",
    "psnr",
    "rate_for",
    "read_readings",
    "read_video",
    "save_measurements",
    "separate",
]
