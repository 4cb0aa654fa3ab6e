"""Real cameras' operators: a block camera's readings, and coded exposures."""

import argparse
import statistics
import time
from pathlib import Path

import numpy as np
import torch

import dtmp_torch as dtmp
from dtmp_torch.io.readings.snapshots import read_snapshots

UNSEEN = 10  # readings of each block that are kept back


class BlockCamera:
    """One matrix measures square blocks, each in column-major order, at these places of a grid."""

    def __init__(self, matrix, rows, columns):
        self.matrix, self.rows, self.columns = matrix, rows, columns
        self.side, self.grid = round(matrix.shape[1] ** 0.5), (int(rows.max()) + 1, int(columns.max()) + 1)

    def A(self, x):
        blocks = x.view(self.grid[0], self.side, self.grid[1], self.side).permute(0, 2, 3, 1)
        return blocks[self.rows, self.columns].flatten(1) @ self.matrix.T

    def A_adjoint(self, y):
        blocks = y.new_zeros(*self.grid, self.side, self.side)
        blocks[self.rows, self.columns] = (y @ self.matrix).view(-1, self.side, self.side)
        return blocks.permute(0, 3, 1, 2).reshape(self.grid[0] * self.side, -1)


def blocks(path, method):
    arrays = {name: torch.from_numpy(array) for name, array in np.load(path).items()}
    matrix, places = arrays.pop("matrix"), (arrays.pop("block_row"), arrays.pop("block_column"))
    for name, y in arrays.items():
        began = time.perf_counter()
        result = dtmp.separate(y[:, :-UNSEEN].contiguous(), BlockCamera(matrix[:-UNSEEN], *places), method)
        seconds, unseen = time.perf_counter() - began, y[:, -UNSEEN:]
        error = unseen - BlockCamera(matrix[-UNSEEN:], *places).A(result.frames)
        figure = 10 * (unseen.square().sum() / error.square().sum()).log10()
        print(f"| {name} | {method} | {figure:.1f} | {result.fit.item():.1f} | {seconds:.1f} |", flush=True)


def snapshots(path, method, alone):
    y, op, truth = read_snapshots(path, None)
    stream, began = dtmp.OnlineSeparator(op, method), time.perf_counter()
    frames = [dtmp.separate(shot, op, method).frames if alone else stream.step(shot).frames for shot in y]
    seconds = (time.perf_counter() - began) / len(y)
    each = [dtmp.psnr(*pair) for pair in zip(frames, truth.split(len(op.masks)), strict=True)]
    figures = f"{each[0]:.2f} | {statistics.mean(each):.2f}"
    print(f"| {path.stem} | {method}{', each alone' * alone} | {figures} | {seconds:.2f} |", flush=True)


def counted(path, method, mean):
    """The first shot under Poisson noise: with no word of the noise, with its level, and with the photon model."""
    _, op, truth = read_snapshots(path, None)
    video = truth[: len(op.masks)]
    clean = op.A(video)
    photons = mean / float(clean.mean())
    y = torch.poisson(photons * clean, torch.Generator().manual_seed(0)) / photons
    ways = (op, None), (op, float((y - clean).std())), (dtmp.CodedExposure(op.masks, photons=photons), None)
    each = (dtmp.psnr(dtmp.separate(y, own, method, noise_std=std).frames, video) for own, std in ways)
    print(f"| {path.stem} | {method} | {' | '.join(f'{figure:.2f}' for figure in each)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="a block camera's .npz, or a .mat of snapshots with `orig`")
    parser.add_argument("--methods", nargs="+", default=["fast", "best"])
    parser.add_argument("--alone", action="store_true", help="solve each snapshot on its own, and not as a stream")
    parser.add_argument("--photons", type=float, help="give the first snapshot so many a reading, on average")
    args = parser.parse_args()
    for path in args.files:
        for method in args.methods:
            if path.suffix == ".npz":
                blocks(path, method)
            elif args.photons:
                counted(path, method, args.photons)
            else:
                snapshots(path, method, args.alone)
