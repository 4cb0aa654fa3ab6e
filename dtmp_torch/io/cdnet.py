"""The labels of a CDnet folder: `input/`, `groundtruth/`, and perhaps `ROI.bmp` and `temporalROI.txt`."""

from pathlib import Path

from torch import Tensor

from dtmp_torch.io import images
from dtmp_torch.io.files import read_text
from dtmp_torch.metrics import OUTSIDE


class Labels:
    """Looks up a frame's labels by the number in its file's name."""

    def __init__(self, folder: Path) -> None:
        self._files = images.numbered(folder / "groundtruth")
        region, span = folder / "ROI.bmp", folder / "temporalROI.txt"
        self._outside = images.read_image(region, color=False).amax(0) == 0 if region.exists() else None
        if span.exists():
            text = read_text(span)
            try:
                first, last = map(int, text.split())
            except ValueError:
                raise ValueError(f"{span} must hold the first and last frame to score, got {text[:40]!r}") from None
            self._files = {number: path for number, path in self._files.items() if first <= number <= last}

    def get(self, number: int) -> Tensor | None:
        """The labels (H, W) of a frame, with 85 outside the region of interest; None if it is not scored."""
        if number not in self._files:
            return None
        labels = images.read_image(self._files[number], color=False)[0]
        if self._outside is None:
            return labels
        if self._outside.shape != labels.shape:
            raise ValueError(
                f"{self._files[number]} is {tuple(labels.shape)}, but ROI.bmp is {tuple(self._outside.shape)}"
            )
        return labels.masked_fill(self._outside, OUTSIDE)


def labels_of(path: Path) -> Labels | None:
    """The labels that come with a clip, if any do."""
    return Labels(path) if (path / "groundtruth").is_dir() else None
