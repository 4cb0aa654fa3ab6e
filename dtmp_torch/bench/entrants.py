"""What is compared: a method on the measurements, or a peer on the full frames."""

import dataclasses
import importlib.util
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import methods
from dtmp_torch._support import libraries
from dtmp_torch.bench.timing import timed
from dtmp_torch.methods.base import AnyMethod, Method
from dtmp_torch.offline import separate
from dtmp_torch.online import OnlineSeparator
from dtmp_torch.operators import FrameDCT
from dtmp_torch.subtractor import Subtractor
from dtmp_torch.training import extractors, pupil, tuning

PEERS = "subtractor", "mog2", "knn"

SELF_TAUGHT = "self-taught"


@dataclasses.dataclass(frozen=True)
class SelfTaught:
    """A method whose mask teaches itself from a video's first frames, as in `dtmp run --self-teach`."""

    method: AnyMethod
    teacher: extractors.Teacher


Entrant = AnyMethod | SelfTaught | str  # the last is the name of a peer


class Camera(NamedTuple):
    """How a video is measured and solved."""

    rate: float
    seed: int
    warm_up: int
    device: torch.device
    compile: bool
    graph: bool
    length: int = 0  # of the video, in frames


class Answer(NamedTuple):
    """For one frame."""

    mask: Tensor
    frame: Tensor | None  # None from a peer
    seconds: float | None  # None in the warm-up


def installed_peers() -> list[str]:
    return list(PEERS if importlib.util.find_spec("cv2") else PEERS[:1])


def entrant_of(choice: methods.Choice, settings: dict[str, Any] | None = None) -> AnyMethod | str:
    """What a user's choice stands for. "paper" gets the CORPCAs' warm-up, so that only the online algorithms differ."""
    if isinstance(choice, str) and choice in PEERS:
        if choice != "subtractor":
            libraries.need("cv2")
        return choice
    kind = methods.BY_NAME.get(choice) if isinstance(choice, str) else choice if isinstance(choice, Method) else None
    choice = methods.Paper(warm_up_method=methods.Fast()) if kind is methods.Paper else choice
    return methods.resolve(choice, settings or {}, "online" if kind is None else kind.modes[-1])


def _opencv(name: str) -> Callable[[Tensor], Tensor]:
    """With its default settings. Shadows count as foreground, and a 5×5 median and closing follow."""
    cv2 = libraries.need("cv2")
    cv2.setRNGSeed(0)
    subtractor = getattr(cv2, f"createBackgroundSubtractor{name.upper()}")()
    square = cv2.getStructuringElement(cv2.MORPH_RECT, (5, 5))
    return lambda frame: torch.from_numpy(
        cv2.morphologyEx(cv2.medianBlur(subtractor.apply(frame.numpy()), 5), cv2.MORPH_CLOSE, square)
    )


def _subtracted(name: str, frames: Iterator[Tensor], camera: Camera) -> Iterator[Answer]:
    apply, device = (Subtractor().apply, camera.device) if name == "subtractor" else (_opencv(name), "cpu")
    for t, frame in enumerate(frames):
        pixels = (255 * (frame if frame.ndim == 2 else frame.movedim(0, -1))).round().byte().contiguous().to(device)
        mask, seconds = timed(lambda pixels=pixels: apply(pixels), camera.device)  # type: ignore[misc]
        yield Answer(mask > 0, None, seconds if t >= camera.warm_up else None)


def _in_clips(method: AnyMethod, op: FrameDCT, readings: Iterator[Tensor], camera: Camera) -> Iterator[Answer]:
    """An offline method takes the video in clips as long as a warm-up."""
    start = 0
    while rows := list(islice(readings, max(camera.warm_up, 2))):
        own = method if method.lowers_rank() else dataclasses.replace(method, rank=min(method.rank, len(rows)))
        y = torch.stack(rows)
        result, seconds = timed(lambda: separate(y, op, own, start=start), camera.device)  # noqa: B023
        yield from (Answer(*each, seconds / len(rows)) for each in zip(result.mask, result.frames, strict=True))
        start += len(rows)


def _streamed(
    method: AnyMethod,
    op: FrameDCT,
    readings: Iterator[Tensor],
    camera: Camera,
    teacher: extractors.Teacher | None = None,
) -> Iterator[Answer]:
    """A denoiser of "fast" or "best" joins after the warm-up, which no budget could cut short."""
    fused = method.traits.fuses
    stream = OnlineSeparator(op, method, compile=camera.compile and fused, graph=camera.graph and fused)
    if rows := list(islice(readings, camera.warm_up)):
        without: dict[str, Any] = dict.fromkeys(method.guests() if method.traits.anneals else ())
        first = OnlineSeparator(op, dataclasses.replace(method, **without)) if without else stream
        masks = first.warm_up(torch.stack(rows)).mask
        if without:
            with tempfile.TemporaryDirectory() as folder:
                first.save(path := Path(folder, "state.npz"))
                stream.load(path, camera.device)
        yield from (Answer(mask, None, None) for mask in masks)
    with tempfile.TemporaryDirectory() as folder:
        course, count = tuning.Course(method, seed=camera.seed), max(pupil.frames_of(camera.length) - len(rows), 1)
        extractor, path = teacher and extractors.extractor_of(teacher), Path(folder, "mask.npz")
        learner = pupil.Pupil(stream, extractor, count, path, course, False) if extractor else None
        for t, y in enumerate(readings):
            result, seconds = timed(lambda y=y: stream.step(y), camera.device)  # type: ignore[misc]
            if learner is not None:
                learner.watch(t, result)
            yield Answer(result.mask, result.frames, seconds)


def answers(entrant: Entrant, frames: Iterable[Tensor], shape: torch.Size, camera: Camera) -> Iterator[Answer]:
    """One for each frame, in order. A method sees only their measurements."""
    if isinstance(entrant, str):
        return _subtracted(entrant, iter(frames), camera)
    op = FrameDCT(shape, camera.rate, camera.seed)
    readings = (op.A(frame.to(camera.device), t) for t, frame in enumerate(frames))
    if isinstance(entrant, SelfTaught):
        return _streamed(entrant.method, op, readings, camera, entrant.teacher)
    return (_streamed if "online" in entrant.modes else _in_clips)(entrant, op, readings, camera)
