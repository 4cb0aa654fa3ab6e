"""The labels of a CDnet folder: `input/`, `groundtruth/`, and perhaps `ROI.bmp` and `temporalROI.txt`."""

import warnings
from pathlib import Path

import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._support.files import decoding, read_text
from dtmp_torch.io.footage import images, labels
from dtmp_torch.io.footage.labels import Colour


class Labels:
    """Looks up a frame's labels by the number in its file's name."""

    def __init__(self, folder: Path, background: Colour | None, ignore: Colour | None) -> None:
        self.files = images.numbered(folder / "groundtruth")
        region, span = folder / "ROI.bmp", folder / "temporalROI.txt"
        self._outside = images.read_image(region, color=False).amax(0) == 0 if region.exists() else None
        if span.exists():
            with decoding(span, "the first and last frame to score", "{path} must hold {kind}"):
                first, last = map(int, read_text(span).split())
            self.files = {number: path for number, path in self.files.items() if first <= number <= last}
        self._read = labels.Reader(self.files.values(), background, ignore) if self.files else None

    def get(self, number: int) -> Tensor | None:
        """The labels (H, W) of a frame, with 85 outside the region of interest; None if it is not scored."""
        if self._read is None or number not in self.files:
            return None
        label = self._read(self.files[number])
        if self._outside is not None and self._outside.shape != label.shape:
            (height, width), (rows, columns) = label.shape, self._outside.shape
            sizes = f"ROI.bmp is {columns}x{rows} and the labels are {width}x{height}"
            warnings.warn(f"{sizes}; it is laid on their top left corner", stacklevel=2)
            self._outside = F.pad(self._outside, (0, width - columns, 0, height - rows))
        return label if self._outside is None else label.masked_fill(self._outside, labels.OUTSIDE)


def labels_of(path: Path, background: Colour | None = None, ignore: Colour | None = None) -> Labels | None:
    """The labels that come with a clip, if any do."""
    return Labels(path, background, ignore) if (path / "groundtruth").is_dir() else None
