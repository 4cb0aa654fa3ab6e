"""A generated scene, before and after teaching: python docs/make_teaching_picture.py docs/teaching.png"""

import sys
import tempfile
from pathlib import Path

import torch

import dtmp_torch as dtmp
from dtmp_torch.io.footage.images import write_image
from dtmp_torch.training.videos import GeneratedVideo

SHOWN, WARM_UP = 230, 50

if __name__ == "__main__":
    video, truth = GeneratedVideo((192, 256), seed=2).clip(SHOWN + 1)
    video = video * (1 - 0.55 * (truth.roll((14, 18), (1, 2)) & ~truth))
    op, panels = dtmp.FrameDCT(video.shape[-2:]), [video[-1]]
    y = op.A(video)
    with tempfile.TemporaryDirectory() as folder:
        for t in range(60, 160, 10):
            write_image(Path(folder, f"gt{t:06d}.png"), 255 * truth[t, None].byte())
        dtmp.teach_mask((y, op), folder, taught := Path(folder, "taught.npz"), warm_up=WARM_UP)
        for weights in (None, taught):
            stream = dtmp.OnlineSeparator(op, mask_weights=weights)
            stream.warm_up(y[:WARM_UP])
            panels.append([stream.step(row).mask for row in y[WARM_UP:]][-1])
    write_image(sys.argv[1], (255 * torch.cat(panels, 1)).byte()[None])
