"""Tuning the mask's network to some frames of a stream, whose labels are a teacher's or a user's."""

import copy
import dataclasses
import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import archive, checks, threads, weights
from dtmp_torch.background import mask_net, masks
from dtmp_torch.io.footage.labels import MOTION
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.metrics import Confusion
from dtmp_torch.training import extractors, feeds, lessons, self_teaching
from dtmp_torch.training.extractors import Extractor, Teacher
from dtmp_torch.training.samples import Example, Sample
from dtmp_torch.training.self_teaching import Changes
from dtmp_torch.training.trainer import Trainer

STEPS, LEARNING_RATE = 500, 0.004
_ENOUGH = 60  # frames with a mask. From fewer, self-taught weights move only that share of the way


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


class Course(NamedTuple):
    """The settings of one run."""

    method: AnyMethod
    warm_up: int = 50
    steps: int = STEPS
    learning_rate: float = LEARNING_RATE
    seed: int = 0
    device: torch.device | None = None
    tick: Callable[[], object] = lambda: None  # called after each step


def watch(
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


def train(net: mask_net.MaskNet, frames: list[lessons.Lessons], course: Course, steps: int) -> None:
    net.to(frames[0][0][0].planes.device)
    trainer = Trainer(net, lessons.objective(net, frames), max(steps, 1), course.learning_rate, course.seed + steps)
    with threads.torch_alone():
        while trainer.done < steps:
            trainer.step()
            course.tick()


def first_network(output: Path, course: Course) -> mask_net.MaskNet:
    """The network that teaching starts from, if it can go ahead."""
    if output.suffix != ".npz":
        raise ValueError(f"the output must end in .npz, got {output}")
    archive.refuse_other_kind(output, weights.KIND, network="MaskNet")
    checks.integer("steps", course.steps, 1)
    checks.number("learning_rate", course.learning_rate, above=True)
    return mask_net.network_of(course.method.segmenter_settings().weights)


def lessons_for(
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
    net = copy.deepcopy(old := first_network(output, course))
    if not examples:
        raise ValueError("there is no frame after the warm-up to teach from")
    labels = self_teaching.labelled(extractor, examples)
    if any((example.probability > 0.5).any() for example in examples):
        train(net, lessons_for(old, examples, labels, course.seed), course, course.steps)
    for new, was in zip(net.parts, old.parts, strict=True):
        new.lerp_(was.to(new), max(1 - examples[-1].place / _ENOUGH, 0))
    changes = self_teaching.compare(old, net, examples, labels, self_teaching.picture_beside(output))
    weights.save(output, net, "MaskNet")
    return Taught(None, None, [], [], changes=changes)


def teach_itself(feed: feeds.Feed, teacher: Teacher, output: Path, course: Course) -> Taught:
    net, extractor, sample = (
        first_network(output, course),
        extractors.extractor_of(teacher),
        Sample(self_teaching.FRAMES),
    )
    count = sum(1 for _ in itertools.islice(feed.rows(), 2 * checks.integer("warm_up", course.warm_up, 1)))
    watch(feed, {}, course._replace(warm_up=max(count // 2, 1)), net, sample)
    return teach_from_sample(sample.examples, extractor, output, course)
