"""A clip that the tests store in many forms."""

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo

CLEAN = (GeneratedVideo((30, 42), objects=0).clip(6)[0] * 1.8 - 0.4).clamp(0, 1)
EIGHT, SIXTEEN = ((CLEAN * peak).round().numpy().astype(kind) for peak, kind in ((255, "u1"), (65535, "u2")))


def error(path, **options):
    return (dtmp.read_video(path, **options) - CLEAN).abs().max().item()
