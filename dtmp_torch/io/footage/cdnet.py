"""The labels of a CDnet folder: `input/`, `groundtruth/`, and perhaps `ROI.bmp` and `temporalROI.txt`."""

import warnings
from pathlib import Path

import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.files import read_text
from dtmp_torch.io.footage import images

MOTION, OUTSIDE, UNKNOWN = 255, 85, 170  # CDnet's labels; 0 (static) and 50 (shadow) are the negatives


class Labels:
    """Looks up a frame's labels by the number in its file's name."""

    def __init__(self, folder: Path) -> None:
        self.files = images.numbered(folder / "groundtruth")
        region, span = folder / "ROI.bmp", folder / "temporalROI.txt"
        self._outside = images.read_image(region, color=False).amax(0) == 0 if region.exists() else None
        if span.exists():
            text = read_text(span)
            try:
                first, last = map(int, text.split())
            except ValueError:
                raise ValueError(f"{span} must hold the first and last frame to score, got {text[:40]!r}") from None
            self.files = {number: path for number, path in self.files.items() if first <= number <= last}

    def get(self, number: int) -> Tensor | None:
        """The labels (H, W) of a frame, with 85 outside the region of interest; None if it is not scored."""
        if number not in self.files:
            return None
        labels = images.read_image(self.files[number], color=False)[0]
        if self._outside is None:
            return labels
        if self._outside.shape != labels.shape:
            (height, width), (rows, columns) = labels.shape, self._outside.shape
            warnings.warn(
                f"ROI.bmp is {columns}x{rows} and the labels are {width}x{height}; it is laid on their top left corner",
                stacklevel=2,
            )
            self._outside = F.pad(self._outside, (0, width - columns, 0, height - rows))
        return labels.masked_fill(self._outside, OUTSIDE)


def labels_of(path: Path) -> Labels | None:
    """The labels that come with a clip, if any do."""
    return Labels(path) if (path / "groundtruth").is_dir() else None
