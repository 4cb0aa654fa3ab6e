"""What a command leaves behind: a side-by-side video, a contact sheet, the masks and the figures."""

import contextlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from torch import Tensor

from dtmp_torch.cli.camera import Shot
from dtmp_torch.io import files, images
from dtmp_torch.io.containers import VideoWriter
from dtmp_torch.metrics import Confusion, decibels
from dtmp_torch.results import Result

VIDEO, SHEET, MASKS, FIGURES = "separated.mp4", "contact_sheet.png", "masks", "figures.json"
_SHEET_ROWS = 4
_TITLE_HEIGHT = 16


def _titles(names: list[str], width: int, channels: int) -> Tensor:
    strip = Image.new("L", (width * len(names), _TITLE_HEIGHT))
    for i, name in enumerate(names):
        ImageDraw.Draw(strip).text((i * width + 4, 2), name, fill=255)
    return torch.from_numpy(np.array(strip)).expand(channels, -1, -1)


class Report:
    """Takes solved frames one at a time, and keeps only a few of them."""

    def __init__(self, folder: Path, fps: float | None) -> None:
        self._folder = folder
        (folder / MASKS).mkdir()
        self._video = VideoWriter(folder / VIDEO, fps or 25)
        self._titles: Tensor | None = None
        self._rows: list[Tensor] = []  # every `_stride`-th frame, for the contact sheet
        self._stride = 1
        self._count, self._squared_error, self._worst = 0, 0.0, 0.0
        self._confusion = Confusion()
        self._scored = False

    def add(self, shot: Shot, result: Result) -> None:
        """Write and score one frame."""
        panels = {
            "recovered": result.frames,
            "background": result.background,
            "foreground": result.foreground / 2 + 0.5,
        }
        panels["mask"] = result.mask.to(result.frames).expand_as(result.frames)
        if shot.truth is not None:
            panels = {"original": shot.truth} | panels
            error = float((result.frames - shot.truth).square().mean())
            self._squared_error, self._worst, self._scored = self._squared_error + error, max(self._worst, error), True
        if shot.labels is not None:
            self._confusion += Confusion.of(result.mask, shot.labels)
        row = torch.cat(list(panels.values()), -1).clamp(0, 1).mul(255).round().byte().cpu()
        row = row.view(-1, *row.shape[-2:])
        if self._titles is None:
            self._titles = _titles(list(panels), result.mask.shape[-1], len(row))
        self._video.write(torch.cat([self._titles, row], 1))
        images.write_image(self._folder / MASKS / f"bin{shot.number:06d}.png", result.mask[None].byte() * 255)
        if self._count % self._stride == 0:
            self._rows.append(row)
            if len(self._rows) == 4 * _SHEET_ROWS:
                self._rows, self._stride = self._rows[::2], 2 * self._stride
        self._count += 1

    def finish(self, figures: dict[str, Any]) -> dict[str, Any]:
        """Write the contact sheet and the figures, and return the figures with the scores added."""
        assert self._titles is not None
        chosen = sorted({(2 * i + 1) * len(self._rows) // (2 * _SHEET_ROWS) for i in range(_SHEET_ROWS)})
        images.write_image(self._folder / SHEET, torch.cat([self._titles, *(self._rows[i] for i in chosen)], 1))
        if self._scored:
            errors = {"psnr": self._squared_error / self._count, "worst_frame_psnr": self._worst}
            figures |= {key: decibels(error) if error else None for key, error in errors.items()}
        if self._confusion != Confusion():
            figures |= self._confusion.scores()
        (self._folder / FIGURES).write_text(json.dumps(figures, indent=2) + "\n")
        return figures

    def close(self) -> None:
        """Finish the video."""
        self._video.close()


def _check_target(folder: Path, inputs: tuple[Path | None, ...]) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file; give a folder")
    present = [name for name in (VIDEO, SHEET, MASKS, FIGURES) if (folder / name).exists()]
    for name in present:
        files.refuse_overwrite(folder / name, *inputs)
    if present and not (FIGURES in present and '"dtmp_torch"' in (folder / FIGURES).read_text(errors="replace")):
        raise FileExistsError(f"{folder / present[0]} exists and is not from an earlier run; choose another --output")


@contextlib.contextmanager
def reporting(folder: Path, fps: float | None, *inputs: Path | None) -> Iterator[Report]:
    """Yield a report that is written out of sight, and moved into `folder` only if the block ends well."""
    _check_target(folder, inputs)
    scratch = files.scratch_beside(folder / "report" if folder.is_dir() else folder)
    scratch.mkdir()
    try:
        with contextlib.closing(Report(scratch, fps)) as report:
            yield report
        if not folder.exists():
            scratch.rename(folder)
            return
        if (folder / MASKS).exists():
            (folder / MASKS).rename(scratch / "old")
        for name in (MASKS, VIDEO, SHEET, FIGURES):
            (scratch / name).replace(folder / name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
