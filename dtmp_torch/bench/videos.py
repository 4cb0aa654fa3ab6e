"""Finding the videos of a data set, and reading them with their labels."""

import copy
import dataclasses
import functools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from dtmp_torch.bench import catalogue
from dtmp_torch.io.footage import cdnet, images
from dtmp_torch.io.footage.labels import MOTION
from dtmp_torch.io.footage.sources import Choices
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.training.videos import GeneratedVideo

_HOMES = {name: category for category, names in catalogue.VIDEOS.items() for name in names.split()}
_GENERATED_FRAMES = 150


class Shot(NamedTuple):
    """One frame."""

    number: int
    frame: Tensor
    labels: Tensor | None  # CDnet's, if it is scored


@dataclasses.dataclass(frozen=True)
class Video:
    """A folder with `input/` and perhaps `groundtruth/`, or else a generated scene of its category's size."""

    category: str
    name: str
    folder: Path | None
    length: int
    stands_in: bool = False  # whether it is filed under one of CDnet's categories, but is not one of its videos

    @functools.cached_property
    def _labels(self) -> cdnet.Labels | None:
        """It takes a second to learn what their values mean. They go on learning, so each reader takes a copy."""
        return None if self.folder is None else cdnet.labels_of(self.folder)

    def shots(self, run: range, color: bool) -> Iterator[Shot]:
        """The frames at these places, one at a time."""
        if self.folder is None:
            scene = GeneratedVideo(catalogue.TABLE_I[self.category].shape)
            frames = (scene.clip(1, t)[0] for t in run)
            return (Shot(t, x.expand(3, -1, -1) if color else x[0], None) for t, x in zip(run, frames, strict=True))
        labels, footage = copy.deepcopy(self._labels), Footage(self.folder, Choices(color, run.start, run.stop))
        return (Shot(number, frame, None if labels is None else labels.get(number)) for number, frame in footage)

    def excerpt(self, warm_up: int, frames: int) -> range:
        """A warm-up and some frames after it, which begin with a labelled object if there is one."""
        labels, first = copy.deepcopy(self._labels), warm_up
        if self.folder is not None and labels:
            places = [(t, n) for t, n in enumerate(images.numbered(self.folder / "input")) if n in labels.files]
            places = [(t, number) for t, number in places if t >= warm_up]
            found = ((t, labels.get(number)) for t, number in places[:: 1 + len(places) // 100])
            first = next((t for t, label in found if label is not None and (label == MOTION).any()), first)
        start = max(0, min(first - warm_up, self.length - warm_up - frames))
        return range(start, min(start + warm_up + frames, self.length))


def _folders(root: Path) -> Iterator[Path]:
    seen = set()
    for place, inner, _ in os.walk(root, followlinks=True):
        if (real := os.path.realpath(place)) in seen or "input" in inner:
            yield from [Path(place)] * (real not in seen)
            inner.clear()
        seen.add(real)
        inner[:] = sorted(name for name in inner if not name.startswith(".") and name != "__MACOSX")


def _category(folder: Path, filed: Mapping[str, str]) -> str:
    if folder.name in filed:
        return filed[folder.name]
    parent = folder.parent.name
    return parent if parent in catalogue.VIDEOS else _HOMES.get(folder.name, parent)


def _in_order(videos: Sequence[Video]) -> list[Video]:
    order = {category: i for i, category in enumerate(catalogue.VIDEOS)}
    return sorted(videos, key=lambda video: (order.get(video.category, len(order)), video.category, video.name))


def find(root: Path | None, filed: Mapping[str, str], generated: bool) -> list[Video]:
    """All the videos under `root`, in CDnet's order. Of two copies of one of CDnet's videos, the longer is taken."""
    if root is not None and not root.is_dir():
        raise NotADirectoryError(f"{root} is not a folder")
    found: dict[tuple[str, str], Video] = {}
    for folder in () if root is None else _folders(root.resolve()):
        key = _category(folder, filed), folder.name
        if key in found and folder.name not in _HOMES:
            raise ValueError(f"{found[key].folder} and {folder} are both {'/'.join(key)}; rename one")
        video = Video(*key, folder, len(images.numbered(folder / "input")))
        found[key] = max(found.get(key, video), video, key=lambda each: each.length)
    if unknown := set(filed) - {name for _, name in found}:
        raise ValueError(f"there is no video named {min(unknown)!r} to file under {filed[min(unknown)]!r}")
    videos, taken = [], {category for category, _ in found}
    for video in found.values():
        other = (
            None if video.name in filed or video.category in catalogue.VIDEOS else catalogue.STAND_INS.get(video.name)
        )
        category = video.category if other is None or other in taken else other
        stands_in = category in catalogue.VIDEOS and _HOMES.get(video.name) != category
        videos.append(dataclasses.replace(video, category=category, stands_in=stands_in))
    missing = set(catalogue.VIDEOS) - {video.category for video in videos} if generated else set()
    videos += [Video(category, "generated", None, _GENERATED_FRAMES, True) for category in missing]
    if not videos:
        raise ValueError(
            f"no video was found{f' under {root}' if root else ''}: each is a folder with its frames in input/"
        )
    return _in_order(videos)
