"""What the benchmarks share: clips, honest timing and tables."""

import argparse
import statistics
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.checks import pixels
from dtmp_torch._support.tensors import keep_heap
from dtmp_torch.bench.timing import header as header, machine as machine, row as row, timed as timed
from dtmp_torch.io.footage import cdnet, images
from dtmp_torch.io.footage.sources import Choices
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.metrics import OUTSIDE

WARM_UP, ONLINE = 70, 100


class Clip(NamedTuple):
    name: str
    frames: Tensor
    labels: Tensor | None  # CDnet's, with 85 in the frames that are not scored


def load_clip(
    path: Path, frames: int | None = WARM_UP + ONLINE, size: Sequence[int] | None = None, start: int = 0
) -> Clip:
    """Some frames of a clip, or all, with their labels if it has any and is not resized."""
    numbers, pictures = zip(*Footage(path, Choices(False, start, frames and start + frames, size)), strict=True)
    labels = None if size else cdnet.labels_of(path)
    if labels is None:
        return Clip(path.stem, torch.stack(pictures), None)
    unscored = torch.full(pictures[0].shape, OUTSIDE, dtype=torch.uint8)
    found = [unscored if (label := labels.get(number)) is None else label for number in numbers]
    return Clip(path.stem, torch.stack(pictures), torch.stack(found))


def load_pictures(folder: Path) -> list[Tensor]:
    """A folder's numbered pictures, each grey and (1, 1, H, W)."""
    files = images.numbered(folder).values()
    return [pixels(file.name, images.read_image(file, color=False))[None, :1] for file in files]


def parser(description: str | None, clips: bool = True, pictures: bool = False) -> argparse.ArgumentParser:
    """A command line that takes clips or pictures, and a device."""
    arguments = argparse.ArgumentParser(description=description)
    if clips:
        arguments.add_argument("clips", nargs="+", type=Path, help="video files, frame folders or CDnet folders")
    if pictures:
        arguments.add_argument("pictures", type=Path, help="a folder of numbered pictures, such as Set12")
    arguments.add_argument("--device", type=torch.device, default="cuda" if torch.cuda.is_available() else "cpu")
    return arguments


def typical_seconds(work: Callable[[], object], device: torch.device, calls: int = 20, rounds: int = 9) -> float:
    """The median time of one call, after a warm-up."""
    keep_heap()

    def batch() -> None:
        for _ in range(calls):
            work()

    return statistics.median([timed(batch, device)[1] for _ in range(rounds + 1)][1:]) / calls


def fft_pair(shape: Sequence[int], device: torch.device) -> float:
    """The seconds of one `rfft2` and `irfft2` of a frame: the least that an iteration could cost."""
    frame = torch.ones(*shape, device=device)
    return typical_seconds(lambda: torch.fft.irfft2(torch.fft.rfft2(frame), shape), device)


def rounded(value: float | None, digits: int) -> str | None:
    """A figure for a table."""
    return None if value is None else f"{value:.{digits}f}"
