"""`teach_mask`: reading a user's labels, and checking that they helped."""

import copy
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch import methods
from dtmp_torch._support import checks, files, weights
from dtmp_torch._support.entry_points import on_host, public
from dtmp_torch._support.files import PathLike
from dtmp_torch.io.footage import labels as label_files
from dtmp_torch.io.footage.labels import MOTION, OUTSIDE, UNKNOWN, Colour
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.metrics import Confusion
from dtmp_torch.training import extractors, feeds, lessons, self_teaching, tuning
from dtmp_torch.training.extractors import Teacher
from dtmp_torch.training.samples import Example, Sample
from dtmp_torch.training.tuning import LEARNING_RATE, STEPS, Course, Taught

_GROSS = 0.4, 0.1  # a label contradicts our mask if precision and recall are under the first, or F under the second
_FIRST_PART = 0.5  # the share of the steps that is taken before the check


class Labels(NamedTuple):
    """A folder of labels, and what the user says of them."""

    folder: PathLike
    background: Colour | None = None
    ignore: Colour | None = None
    trusted: bool = False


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


def teach(feed: feeds.Feed, given: Labels | None, teacher: Teacher | None, output: Path, course: Course) -> Taught:
    """Train on most of the labels, check on the rest, and then train on all. A teacher labels more frames, or all."""
    if given is None:
        return tuning.teach_itself(feed, extractors.DEFAULT if teacher is None else teacher, output, course)
    net, steps = copy.deepcopy(old := tuning.first_network(output, course)), course.steps
    labels, paths = _read(given, feed)
    extractor, sample = None if teacher is None else extractors.extractor_of(teacher), Sample(self_teaching.FRAMES)

    def lessons_of(examples: list[Example]) -> list[lessons.Lessons]:
        return tuning.lessons_for(old, examples, [labels[example.number] for example in examples], course.seed)

    before, first = tuning.watch(feed, labels, course, net, None if extractor is None else sample)
    if missing := [number for number in labels if number not in before]:
        raise ValueError(f"the label {paths[missing[0]]} has no frame: the input has none with the number {missing[0]}")
    peopled = [number for number, label in labels.items() if (label == MOTION).any()]
    if not given.trusted:
        _check_agreement({paths[number]: before[number] for number in peopled})
    held_out = peopled[1::3]
    trained = [example for example in first if example.number not in held_out]
    others, guessed = sample.examples, []
    if extractor is not None and others:
        guessed = self_teaching.labelled(extractor, others + trained, labels)[: len(others)]
    own, more = lessons_of(trained), tuning.lessons_for(old, others, guessed, course.seed)
    often = 1 + len(more) // len(labels)  # so that the user's labels count for more than the teacher's
    tuning.train(net, often * own + more, course, int(_FIRST_PART * steps))
    after, second = tuning.watch(feed, labels, course, net)
    was, now = (sum((scores[n] for n in held_out), Confusion()).scores()["f_measure"] for scores in (before, after))
    taught = Taught(was, now, [example.number for example in trained], held_out)
    if taught.worse and output.exists() and output.stat().st_size:
        return taught._replace(written=False)
    own += lessons_of([example for example in first if example.number in held_out] + second)
    tuning.train(net, often * own + more, course, steps - int(_FIRST_PART * steps))
    if others:
        taught = taught._replace(
            changes=self_teaching.compare(old, net, others, guessed, self_teaching.picture_beside(output))
        )
    weights.save(output, net, "MaskNet")
    return taught


@on_host
@public
def teach_mask(
    source: PathLike | Tensor | tuple[Any, ...],
    labels: PathLike | None,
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
    teacher: Teacher | None = None,
) -> Taught:
    """Tune the mask to one scene with a few labelled frames or with none, and write a file for `mask_weights=`.

    It warns if the mask got worse on the labels that it held out, and then replaces no file.

    Args:
        source: the path of footage or of a measurement file, a video as a tensor, or measurements as (y, op).
        labels: a folder of pictures in which objects are white, each with its frame's number in its name.
            With None, a teacher labels some frames, and a picture of the change is written beside the output.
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
        teacher: a DINOv2's name on the Hugging Face hub, its folder, or a function from RGB pictures (N, 3, H, W) in
            [0, 1] to features (N, C, h, w). With no labels it is "facebook/dinov2-small", which is downloaded.
    """
    files.refuse_overwrite(Path(output), Path(source) if isinstance(source, (str, os.PathLike)) else None)
    course = Course(
        methods.resolve(method, {}, "online"), warm_up, steps, learning_rate, checks.integer("seed", seed, 0)
    )
    with torch.inference_mode(False), torch.no_grad():
        trusted = checks.boolean("trust_labels", trust_labels)
        given = None if labels is None else Labels(labels, label_background, label_ignore, trusted)
        taught = teach(feeds.feed_of(source, rate, seed), given, teacher, Path(output), course)
    if taught.worse:
        warnings.warn(str(taught), stacklevel=3)
    return taught
