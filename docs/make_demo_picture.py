"""Lay out one frame of the demo for the README: python docs/make_demo_picture.py demo_dtmp docs/demo.png"""

import sys

import torch

import dtmp_torch as dtmp
from dtmp_torch._support import pixels
from dtmp_torch.io.footage.images import write_image

FRAME, WIDTH = 124, 320

if __name__ == "__main__":
    folder, output = sys.argv[1:]
    row, overlay = (
        pixels.as_bytes(dtmp.read_video(f"{folder}/{name}.mp4", True, start=FRAME, stop=FRAME + 1)[0])
        for name in ("separated", "overlay")
    )
    _, measurements, inverse, recovered, background, _, mask = row.split(WIDTH, -1)
    rows = [measurements, inverse, recovered], [background, mask, pixels.titled(overlay, "tracks")]
    write_image(output, torch.cat([torch.cat(each, 2) for each in rows], 1))
