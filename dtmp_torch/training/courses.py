"""The stages in which the prior is trained: from nothing, as it ships, or further, on a user's footage."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support import archive, checks
from dtmp_torch._support.files import PathLike
from dtmp_torch.priors import quiet
from dtmp_torch.priors.band_net import BandNet, Part
from dtmp_torch.training import clips, looped, rollouts, trainer
from dtmp_torch.training.objectives import Objective


class Stage(NamedTuple):
    """One run of the trainer."""

    part: Part
    objective: Objective
    steps: int
    learning_rate: float
    parent: Part | None = None  # the network as a copy of which it starts


def from_nothing(net: BandNet, source: clips.Source, device: torch.device) -> list[Stage]:
    """How the shipped weights were made."""
    calm = clips.calmed(source)
    return [
        Stage("frame", rollouts.simulated(net.frame, source, device), 9000, 0.02),
        Stage("clip", looped.offline(net.clip, calm, device, depth=1), 4000, 0.006, parent="frame"),
        Stage("clip", looped.offline(net.clip, calm, device, depth=3), 500, 0.0015),
        Stage("frame", looped.streamed(net.frame, calm, device), 1000, 0.002),
    ]


def on_footage(net: BandNet, video: Tensor, rate: float, device: torch.device) -> list[Stage]:
    """Fine-tuning through the loop, at one rate."""
    source, rate = clips.filmed(video), checks.number("rate", rate, 0, 1, above=True)
    return [
        Stage("frame", looped.streamed(net.frame, source, device, rate, quiet.limits_at(rate)), 300, 0.003),
        Stage("clip", looped.offline(net.clip, source, device, 1, rate), 500, 0.003),
    ]


class Course:
    """Stages, one after another, that stop and go on as one `Trainer` does.

    `steps` and `learning_rate` are the total and the first stage's. Where given, all the stages are scaled to them.
    """

    def __init__(
        self, net: BandNet, stages: Sequence[Stage], steps: int | None, learning_rate: float | None, seed: int
    ) -> None:
        total, first = sum(stage.steps for stage in stages), stages[0].learning_rate
        self.steps = total if steps is None else checks.integer("steps", steps, len(stages))
        self.learning_rate = first if learning_rate is None else learning_rate
        counts = [stage.steps for stage in stages]
        if self.steps != total:
            counts = [1 + (self.steps - len(stages)) * count // total for count in counts]
            counts[0] += self.steps - sum(counts)
        self._net, self._stages, self._index = net, stages, 0
        self._trainers = [
            trainer.Trainer(
                net, stage.objective, count, stage.learning_rate * (self.learning_rate / first), seed + i, stage.part
            )
            for i, (stage, count) in enumerate(zip(stages, counts, strict=True))
        ]

    @property
    def done(self) -> int:
        """The steps taken in all the stages."""
        return sum(each.steps for each in self._trainers[: self._index]) + self._trainers[self._index].done

    def step(self) -> float:
        """Take one step, and return its loss."""
        if self._trainers[self._index].done == self._trainers[self._index].steps:
            self._index += 1
            stage = self._stages[self._index]
            if stage.parent is not None:
                self._net.part(stage.part).load_state_dict(self._net.part(stage.parent).state_dict())
        return self._trainers[self._index].step()

    def save(self, path: PathLike, job: dict[str, Any]) -> None:
        """As `Trainer.save`."""
        self._trainers[self._index].save(path, job | {"stage": self._index})

    def resume(self, path: PathLike, job: dict[str, Any]) -> None:
        """As `Trainer.resume`."""
        with archive.read(path, trainer.KIND, trainer.VERSION) as file:
            archive.check_same(file.header["job"], job)
            self._index = checks.integer("its stage", file.header["job"]["stage"], 0, len(self._stages) - 1)
        self._trainers[self._index].resume(path, job)
