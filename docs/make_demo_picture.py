"""Lay out one frame of the demo for the README: python docs/make_demo_picture.py demo_dtmp docs/demo.png"""

import sys

import torch

import dtmp_torch as dtmp
from dtmp_torch.io.footage.images import write_image
from dtmp_torch.tracking.overlay import caption, drawn

FRAME, WIDTH, TITLES = 72, 320, 16

if __name__ == "__main__":
    folder, output = sys.argv[1:]
    row, overlay = (
        (255 * dtmp.read_video(f"{folder}/{name}.mp4", True, start=FRAME, stop=FRAME + 1)[0]).byte()
        for name in ("separated", "overlay")
    )
    _, measurements, inverse, recovered, background, _, mask = row.split(WIDTH, -1)
    title = drawn(torch.zeros_like(mask[:, :TITLES]), lambda pen: caption(pen, (4, 2), "tracks", "white"))
    rows = [measurements, inverse, recovered], [background, mask, torch.cat([title, overlay], 1)]
    write_image(output, torch.cat([torch.cat(each, 2) for each in rows], 1))
