"""A generated snapshot, solved without and with calibration: python docs/make_snapshot_picture.py docs/snapshot.png"""

import sys

import torch

import dtmp_torch as dtmp
from dtmp_torch.io.footage.images import write_image
from dtmp_torch.training.videos import GeneratedVideo

if __name__ == "__main__":
    video = GeneratedVideo((192, 192)).clip(8, start=60)[0]
    masks = torch.rand(8, 192, 192, generator=torch.Generator().manual_seed(0)) > 0.5
    y = dtmp.CodedExposure(masks, shift=(0, 1), gains=(1.1, 1.4, 1.1, 0.85, 0.8, 0.85, 0.8, 1.1)).A(video)
    solved = (
        dtmp.separate(y, dtmp.CodedExposure(masks, calibrate=wanted, even=wanted)).frames[-1]
        for wanted in (False, True)
    )
    write_image(sys.argv[1], (255 * torch.cat([y[0] / y.max(), *solved], 1).clamp(0, 1)).byte()[None])
