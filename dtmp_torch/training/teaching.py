"""Teaching the mask one scene."""

import copy
import dataclasses
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import methods
from dtmp_torch._support import archive, checks, files, threads, weights
from dtmp_torch._support.entry_points import on_host, public
from dtmp_torch._support.files import PathLike
from dtmp_torch.background import mask_net, masks
from dtmp_torch.io.footage import labels as label_files
from dtmp_torch.io.footage.labels import MOTION, OUTSIDE, UNKNOWN, Colour
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.metrics import Confusion
from dtmp_torch.operators.colour import from_rgb
from dtmp_torch.training import feeds, lessons
from dtmp_torch.training.trainer import Trainer

STEPS, LEARNING_RATE = 500, 0.004
_GROSS = 0.4, 0.1  # a label contradicts our mask if precision and recall are under the first, or F under the second
_FIRST_PART = 0.5  # the share of the steps that is taken before the check


class Taught(NamedTuple):
    """How teaching went. The F-measures are over labels that had not been trained on, and None if there were none."""

    before: float | None
    after: float | None
    trained: list[int]  # the numbers of the labelled frames that were trained on before the check
    held_out: list[int]  # and of those that it was on. The last steps take them too
    written: bool = True  # weights that came out worse do not replace a file

    @property
    def worse(self) -> bool:
        """Whether the check found that teaching did harm."""
        return self.before is not None and self.after is not None and self.after < self.before

    def __str__(self) -> str:
        if self.before is None or self.after is None:
            return "no label with an object could be held out, so it is not known whether teaching helped"
        figures = f"F-measure on {checks.frames_named(self.held_out)}, held out: "
        figures += f"{self.before:.3f} before, {self.after:.3f} after"
        advice = ". Teaching made the mask worse. Check the labels, add some, or keep the weights that you had"
        return figures + advice * self.worse + ". The file that was there is kept" * (not self.written)


class Labels(NamedTuple):
    """A folder of labels, and what the user says of them."""

    folder: PathLike
    background: Colour | None = None
    ignore: Colour | None = None
    trusted: bool = False


class Course(NamedTuple):
    """The settings of one run."""

    method: AnyMethod
    warm_up: int
    steps: int
    learning_rate: float
    seed: int
    device: torch.device | None = None
    tick: Callable[[], object] = lambda: None  # called after each step


def _read(given: Labels, feed: feeds.Feed) -> tuple[dict[int, Tensor], dict[int, Path]]:
    paths = label_files.find(given.folder)
    read = label_files.Reader(paths.values(), given.background, given.ignore)
    numbers = [n for n, path in paths.items() if not set(read(path).unique().tolist()) <= {OUTSIDE, UNKNOWN}]
    labels = {
        n: label_files.fitted(read(paths[n]), f"the label {paths[n]}", feed.op.shape[-2:], feed.resized)
        for n in (numbers[place] for place in label_files.evenly(len(numbers)))
    }
    if not any((label == MOTION).any() for label in labels.values()):
        raise ValueError(f"no label in {given.folder} shows an object; paint the objects white")
    return labels, paths


def _check_agreement(found: dict[Path, Confusion]) -> None:
    scores = {path: [x.scores()[key] or 0 for key in ("precision", "recall", "f_measure")] for path, x in found.items()}
    wrong = [path for path, (*shares, f) in scores.items() if max(shares) < _GROSS[0] or f < _GROSS[1]]
    if 2 * len(wrong) > len(found):
        raise ValueError(
            f"{len(wrong)} of {len(found)} labels, such as {wrong[0]}, hardly overlap our own masks. They are probably "
            "of other frames: the longest number in a label's name must be that of its frame. If they are right, give "
            "trust_labels=True or --trust-labels"
        )


def _watch(
    feed: feeds.Feed, labels: dict[int, Tensor], course: Course, net: mask_net.MaskNet, teacher: mask_net.MaskNet
) -> tuple[dict[int, Confusion], dict[int, Any]]:
    """Stream up to the last label, while the network steers its background. Gives each label's score and lessons."""
    method = dataclasses.replace(course.method, mask_weights=mask_net.MaskWeights.of(net))
    scores, found = {}, {}
    for number, result, before in feeds.stream(feed, method, course.warm_up, course.device, labels):
        if before is not None:
            frame = from_rgb(result.frames[None]) if result.frames.ndim == 3 else result.frames[None]
            model, small = masks.shown(before, frame)
            teacher = teacher.to(small)
            scores[number] = Confusion.of(result.mask, labels[number])
            found[number] = lessons.lessons_of(teacher, model, small, labels[number], course.seed + number)
        if number >= max(labels):
            break
    return scores, found


def _train(net: mask_net.MaskNet, frames: list[Any], course: Course, steps: int) -> None:
    net.to(frames[0][0][0].planes.device)
    trainer = Trainer(net, lessons.objective(net, frames), max(steps, 1), course.learning_rate, course.seed + steps)
    with threads.torch_alone():
        while trainer.done < steps:
            trainer.step()
            course.tick()


def teach(feed: feeds.Feed, given: Labels, output: Path, course: Course) -> Taught:
    """Train on most of the labels, check on the rest, and then train on all."""
    if output.suffix != ".npz":
        raise ValueError(f"the output must end in .npz, got {output}")
    archive.refuse_other_kind(output, weights.KIND, network="MaskNet")
    steps = checks.integer("steps", course.steps, 1)
    checks.number("learning_rate", course.learning_rate, above=True)
    labels, paths = _read(given, feed)
    teacher = mask_net.network_of(course.method.segmenter_settings().weights)
    net = copy.deepcopy(teacher)

    before, first = _watch(feed, labels, course, net, teacher)
    if missing := [number for number in labels if number not in first]:
        raise ValueError(f"the label {paths[missing[0]]} has no frame: the input has none with the number {missing[0]}")
    peopled = [number for number, label in labels.items() if (label == MOTION).any()]
    if not given.trusted:
        _check_agreement({paths[number]: before[number] for number in peopled})
    held_out = peopled[1::3]
    trained = [number for number in labels if number not in held_out]
    _train(net, [first[number] for number in trained], course, int(_FIRST_PART * steps))
    after, second = _watch(feed, labels, course, net, teacher)
    was, now = (sum((scores[n] for n in held_out), Confusion()).scores()["f_measure"] for scores in (before, after))
    taught = Taught(was, now, trained, held_out)
    if taught.worse and output.exists() and output.stat().st_size:
        return taught._replace(written=False)
    _train(net, [*first.values(), *second.values()], course, steps - int(_FIRST_PART * steps))
    weights.save(output, net, "MaskNet")
    return taught


@on_host
@public
def teach_mask(
    source: PathLike | Tensor | tuple[Any, ...],
    labels: PathLike,
    output: PathLike,
    method: str | AnyMethod = "fast",
    *,
    rate: float = 0.1,
    seed: int = 0,
    warm_up: int = 50,
    steps: int = STEPS,
    learning_rate: float = LEARNING_RATE,
    label_background: Colour | None = None,
    label_ignore: Colour | None = None,
    trust_labels: bool = False,
) -> Taught:
    """Tune the mask to one scene from a few labelled frames, and write a file for `mask_weights=`.

    It warns if the mask got worse on the labels that it held out, and then replaces no file.

    Args:
        source: the path of footage or of a measurement file, a video as a tensor, or measurements as (y, op).
        labels: a folder of pictures in which objects are white, each with its frame's number in its name.
        output: the `.npz` file to write.
        method: the one that the weights are for. Teaching starts from its `mask_weights`.
        rate: at which footage is measured.
        seed: of the patterns that footage is measured with, and of the training.
        warm_up: how many frames are first solved offline.
        steps: of the training.
        learning_rate: the size of those steps.
        label_background: the value, or the colour (R, G, B), of the labels' background. By default it is found.
        label_ignore: the value or colour that does not count, or "none".
        trust_labels: teach even from labels that our own masks contradict, which are usually of other frames.
    """
    files.refuse_overwrite(Path(output), Path(source) if isinstance(source, (str, os.PathLike)) else None)
    course = Course(
        methods.resolve(method, {}, "online"), warm_up, steps, learning_rate, checks.integer("seed", seed, 0)
    )
    with torch.inference_mode(False), torch.no_grad():
        given = Labels(labels, label_background, label_ignore, checks.boolean("trust_labels", trust_labels))
        taught = teach(feeds.feed_of(source, rate, seed), given, Path(output), course)
    if taught.worse:
        warnings.warn(str(taught), stacklevel=3)
    return taught
