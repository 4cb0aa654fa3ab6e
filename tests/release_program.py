"""A user's program, written against the first release. `python release_program.py FOLDER` stores its files there."""

import sys
from pathlib import Path

import torch

import dtmp_torch as dtmp

METHODS = ("fast", "best", "paper")


def video():
    """A bright square that crosses waves."""
    down, across = torch.meshgrid(torch.arange(16.0), torch.arange(24.0), indexing="ij")
    frames = (0.4 + 0.2 * (down / 3).sin() * (across / 4).cos()).repeat(16, 1, 1)
    for t, frame in enumerate(frames):
        frame[6:11, t : t + 5] = 0.9
    return frames


def write(folder):
    op = dtmp.FrameDCT((16, 24), rate=0.4, seed=7)
    y = op.A(video(), start=3)
    dtmp.save_measurements(folder / "measurements.npz", y, op, start=3, fps=25)
    for method in METHODS:
        stream = dtmp.OnlineSeparator(op, method, rank=1, start=3)
        stream.warm_up(y[:12])
        stream.save(folder / f"{method}.npz")


def go_on(folder, method):
    """The PSNR of the last four frames."""
    y, op, start, _ = dtmp.load_measurements(folder / "measurements.npz")
    stream = dtmp.OnlineSeparator(op, method, rank=1)
    stream.load(folder / f"{method}.npz")
    frames = [stream.step(y_t).frames for y_t in y[stream.next_frame - start :]]
    return float(dtmp.psnr(torch.stack(frames), video()[12:]))


if __name__ == "__main__":
    place = Path(sys.argv[1])
    place.mkdir(parents=True)
    write(place)
    (place / "psnr.txt").write_text("".join(f"{go_on(place, method):.2f}\n" for method in METHODS))
