"""A stream that teaches its own mask from its first frames, and goes on with the weights."""

import warnings
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path

import torch

from dtmp_torch import online
from dtmp_torch._support import threads
from dtmp_torch._support.entry_points import full_precision
from dtmp_torch.online import OnlineSeparator
from dtmp_torch.results import Result
from dtmp_torch.training import self_teaching, tuning
from dtmp_torch.training.extractors import Extractor
from dtmp_torch.training.samples import Sample

FRAMES = 1000  # by default


def frames_of(length: int | None) -> int:
    """From how many frames of a stream it learns by default."""
    return FRAMES if length is None else max(min(FRAMES, length // 2), 1)


class Pupil:
    """Watches `count` steps, and then teaches. If the stream is `live`, it goes on meanwhile with the old weights."""

    def __init__(
        self,
        stream: OnlineSeparator,
        extractor: Extractor,
        count: int,
        output: Path,
        course: tuning.Course,
        live: bool,
    ) -> None:
        self._stream, self._extractor, self._left, self._output, self._live = stream, extractor, count, output, live
        self._course, self._sample = course._replace(tick=self._check), Sample(self_teaching.FRAMES)
        self._model, self._abandoned = online.model_of(stream), False
        self._work: Future[tuning.Taught] | None = None
        self.taught: tuning.Taught | None = None
        self.done = False

    @property
    def has_begun(self) -> bool:
        return bool(self._sample.examples)

    def _check(self) -> None:
        if self._abandoned:
            raise CancelledError

    def _teach(self) -> tuning.Taught:
        examples, self._sample.examples = self._sample.examples, []
        with torch.no_grad(), full_precision(), threads.torch_alone(self._live):
            return tuning.teach_from_sample(examples, self._extractor, self._output, self._course)

    def watch(self, number: int, result: Result) -> None:
        """Call it after each step."""
        if self._work is None and not self.done:
            if self._model is not None:
                self._sample.add(number, result, self._model)
                self._left -= 1
            self._model = online.model_of(self._stream)
            if not self._left and self._live:
                self._work = (worker := ThreadPoolExecutor(1)).submit(self._teach)
                worker.shutdown(wait=False)
        if not self._left and (self._work is None or self._work.done()):
            self.finish()

    def finish(self) -> None:
        """Take the weights, from what has been seen if the stream has ended early."""
        if self.done:
            return
        self.done = True
        try:
            self.taught = self._teach() if self._work is None else self._work.result()
        except Exception as error:
            if not self._live:
                raise
            warnings.warn(f"the mask could not teach itself, and keeps its weights: {error}", stacklevel=1)
        else:
            online.change_weights(self._stream, self._output)

    def abandon(self) -> None:
        self._abandoned = True
