"""Compressed video background subtraction by denoising-based turbo message passing."""

import importlib
import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dtmp_torch import denoisers, distributed, methods, motion, priors, turbo
    from dtmp_torch.bench.running import benchmark
    from dtmp_torch.camera.status import Status
    from dtmp_torch.io.footage.video import read_video
    from dtmp_torch.io.readings.detector import Readings, read_readings
    from dtmp_torch.io.stored.measurements import load_measurements, save_measurements
    from dtmp_torch.metrics import psnr, ssim
    from dtmp_torch.offline import separate
    from dtmp_torch.online import OnlineSeparator
    from dtmp_torch.operators import CodedExposure, DenseOperator, FrameDCT, FrameHadamard, VideoDCT
    from dtmp_torch.pipeline.trust import FitWarning
    from dtmp_torch.plotting import plot, plot_convergence
    from dtmp_torch.prediction import predict, rate_for
    from dtmp_torch.results import Iteration, Object, Progress, Result
    from dtmp_torch.separator import Separator
    from dtmp_torch.subtractor import Subtractor
    from dtmp_torch.tracking.events import Event
    from dtmp_torch.tracking.tracker import Track, Tracker
    from dtmp_torch.training.teaching import teach_mask

__version__ = "0.1.0"

__all__ = [
    "CodedExposure",
    "DenseOperator",
    "Event",
    "FitWarning",
    "FrameDCT",
    "FrameHadamard",
    "Iteration",
    "Object",
    "OnlineSeparator",
    "Progress",
    "Readings",
    "Result",
    "Separator",
    "Status",
    "Subtractor",
    "Track",
    "Tracker",
    "VideoDCT",
    "benchmark",
    "denoisers",
    "distributed",
    "load_measurements",
    "methods",
    "motion",
    "plot",
    "plot_convergence",
    "predict",
    "priors",
    "psnr",
    "rate_for",
    "read_readings",
    "read_video",
    "save_measurements",
    "separate",
    "ssim",
    "teach_mask",
    "turbo",
]

# Each name is imported when it is first used, so that `dtmp --help` need not wait for torch.
_HOMES = {
    "tracking.events": ("Event",),
    "tracking.tracker": ("Track", "Tracker"),
    "camera.status": ("Status",),
    "separator": ("Separator",),
    "bench.running": ("benchmark",),
    "subtractor": ("Subtractor",),
    "io.readings.detector": ("Readings", "read_readings"),
    "io.stored.measurements": ("load_measurements", "save_measurements"),
    "io.footage.video": ("read_video",),
    "metrics": ("psnr", "ssim"),
    "offline": ("separate",),
    "online": ("OnlineSeparator",),
    "operators": ("CodedExposure", "DenseOperator", "FrameDCT", "FrameHadamard", "VideoDCT"),
    "plotting": ("plot", "plot_convergence"),
    "prediction": ("predict", "rate_for"),
    "results": ("Iteration", "Object", "Progress", "Result"),
    "pipeline.trust": ("FitWarning",),
    "training.teaching": ("teach_mask",),
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return globals().setdefault(name, getattr(importlib.import_module(f"{__name__}.{home}"), name))
        if name.isidentifier() and not name.startswith("__") and importlib.util.find_spec(f"{__name__}.{name}"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
