"""Teaching the mask one scene."""

import copy
import dataclasses
import itertools
import os
import warnings
from collections.abc import Callable, Sequence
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
from dtmp_torch.training import extractors, feeds, lessons, self_teaching
from dtmp_torch.training.extractors import Extractor, Teacher
from dtmp_torch.training.samples import Example, Sample
from dtmp_torch.training.self_teaching import Changes
from dtmp_torch.training.trainer import Trainer

STEPS, LEARNING_RATE = 500, 0.004
_GROSS = 0.4, 0.1  # a label contradicts our mask if precision and recall are under the first, or F under the second
_ENOUGH = 60  # frames with a mask. From fewer, self-taught weights move only that share of the way
_FIRST_PART = 0.5  # the share of the steps that is taken before the check


class Taught(NamedTuple):
    """How teaching went. The F-measures are over labels that had not been trained on, and None if there were none."""

    before: float | None
    after: float | None
    trained: list[int]  # the numbers of the labelled frames that were trained on before the check
    held_out: list[int]  # and of those that it was on. The last steps take them too
    written: bool = True  # weights that came out worse do not replace a file
    changes: Changes | None = None  # if there was a teacher

    @property
    def worse(self) -> bool:
        """Whether the check found that teaching did harm."""
        return self.before is not None and self.after is not None and self.after < self.before

    def __str__(self) -> str:
        return "\n".join([self._verdict()] * bool(self.trained) + [str(self.changes)] * bool(self.changes))

    def _verdict(self) -> str:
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
    warm_up: int = 50
    steps: int = STEPS
    learning_rate: float = LEARNING_RATE
    seed: int = 0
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
    feed: feeds.Feed, labels: dict[int, Tensor], course: Course, net: mask_net.MaskNet, sample: Sample | None = None
) -> tuple[dict[int, Confusion], list[Example]]:
    """Stream while the network steers its background. Gives each label's score and its frame, and fills the sample."""
    method = dataclasses.replace(course.method, mask_weights=mask_net.MaskWeights.of(net))
    scores, found = {}, []
    for number, result, model, is_online in feeds.stream(feed, method, course.warm_up, course.device):
        if number in labels and model is not None:
            scores[number] = Confusion.of(result.mask, labels[number])
            found.append(Example(number, 0, result.frames, result.probability, model))
        elif sample is not None and is_online:
            sample.add(number, result, model)
        if sample is None and number >= max(labels):
            break
    return scores, found


def _train(net: mask_net.MaskNet, frames: list[lessons.Lessons], course: Course, steps: int) -> None:
    net.to(frames[0][0][0].planes.device)
    trainer = Trainer(net, lessons.objective(net, frames), max(steps, 1), course.learning_rate, course.seed + steps)
    with threads.torch_alone():
        while trainer.done < steps:
            trainer.step()
            course.tick()


def _first_network(output: Path, course: Course) -> mask_net.MaskNet:
    """The network that teaching starts from, if it can go ahead."""
    if output.suffix != ".npz":
        raise ValueError(f"the output must end in .npz, got {output}")
    archive.refuse_other_kind(output, weights.KIND, network="MaskNet")
    checks.integer("steps", course.steps, 1)
    checks.number("learning_rate", course.learning_rate, above=True)
    return mask_net.network_of(course.method.segmenter_settings().weights)


def _lessons(
    net: mask_net.MaskNet, examples: Sequence[Example], labels: Sequence[Tensor], seed: int
) -> list[lessons.Lessons]:
    found = []
    for example, label in zip(examples, labels, strict=True):
        assert example.model is not None
        model, small = masks.shown(example.model, example.frame)
        label = MOTION * label.byte() if label.dtype == torch.bool else label
        found.append(lessons.lessons_of(net.to(small), model, small, label, seed + example.number))
    return found


def teach_from_sample(examples: Sequence[Example], extractor: Extractor, output: Path, course: Course) -> Taught:
    """Train on the teacher's masks of a stream's frames. If they show nothing, the weights stay as they are."""
    net = copy.deepcopy(old := _first_network(output, course))
    if not examples:
        raise ValueError("there is no frame after the warm-up to teach from")
    labels = self_teaching.labelled(extractor, examples)
    if any((example.probability > 0.5).any() for example in examples):
        _train(net, _lessons(old, examples, labels, course.seed), course, course.steps)
    for new, was in zip(net.parts, old.parts, strict=True):
        new.lerp_(was.to(new), max(1 - examples[-1].place / _ENOUGH, 0))
    changes = self_teaching.compare(old, net, examples, labels, self_teaching.picture_beside(output))
    weights.save(output, net, "MaskNet")
    return Taught(None, None, [], [], changes=changes)


def _teach_itself(feed: feeds.Feed, teacher: Teacher, output: Path, course: Course) -> Taught:
    net, extractor, sample = (
        _first_network(output, course),
        extractors.extractor_of(teacher),
        Sample(self_teaching.FRAMES),
    )
    count = sum(1 for _ in itertools.islice(feed.rows(), 2 * checks.integer("warm_up", course.warm_up, 1)))
    _watch(feed, {}, course._replace(warm_up=max(count // 2, 1)), net, sample)
    return teach_from_sample(sample.examples, extractor, output, course)


def teach(feed: feeds.Feed, given: Labels | None, teacher: Teacher | None, output: Path, course: Course) -> Taught:
    """Train on most of the labels, check on the rest, and then train on all. A teacher labels more frames, or all."""
    if given is None:
        return _teach_itself(feed, extractors.DEFAULT if teacher is None else teacher, output, course)
    net, steps = copy.deepcopy(old := _first_network(output, course)), course.steps
    labels, paths = _read(given, feed)
    extractor, sample = None if teacher is None else extractors.extractor_of(teacher), Sample(self_teaching.FRAMES)

    def lessons_of(examples: list[Example]) -> list[lessons.Lessons]:
        return _lessons(old, examples, [labels[example.number] for example in examples], course.seed)

    before, first = _watch(feed, labels, course, net, None if extractor is None else sample)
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
    own, more = lessons_of(trained), _lessons(old, others, guessed, course.seed)
    often = 1 + len(more) // len(labels)  # so that the user's labels count for more than the teacher's
    _train(net, often * own + more, course, int(_FIRST_PART * steps))
    after, second = _watch(feed, labels, course, net)
    was, now = (sum((scores[n] for n in held_out), Confusion()).scores()["f_measure"] for scores in (before, after))
    taught = Taught(was, now, [example.number for example in trained], held_out)
    if taught.worse and output.exists() and output.stat().st_size:
        return taught._replace(written=False)
    own += lessons_of([example for example in first if example.number in held_out] + second)
    _train(net, often * own + more, course, steps - int(_FIRST_PART * steps))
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
