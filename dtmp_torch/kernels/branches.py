"""How a step branches on a value, without waiting for a device.

A CPU reads the value. On a GPU that would stall the queue, so `speculate` guesses each answer, runs the whole step, and
checks all the guesses in one wait. Between two guesses a step is a fixed chain of operations, which can be captured.
"""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import has_values, readable_without_sync

_PATIENCE = 32  # steps: a shortcut that has failed is not tried for so long


class Question(NamedTuple):
    """One branch of a step."""

    name: str
    repeat: int  # how often it was asked before in that step
    shortcut: bool  # whether True is always a right answer, and only a slower one


Guesses = frozenset[Question]  # those that are taken to be true


class _Local(threading.local):
    def __init__(self) -> None:
        self.guesses: tuple[tuple[Any, ...], ...] | None = None
        self.cautious = False
        self.asked: list[tuple[str, bool, Tensor]] = []


_local = _Local()


def _answer(name: str, condition: Tensor, shortcut: bool) -> bool:
    if _local.guesses is None and not (readable_without_sync(condition) if shortcut else has_values(condition)):
        return shortcut
    if shortcut and _local.cautious:
        return True
    condition = condition if condition.numel() == 1 and condition.dtype is torch.bool else condition.any()
    if _local.guesses is None:
        return bool(condition)
    repeat = len([other for other, _, _ in _local.asked if other == name])
    _local.asked.append((name, shortcut, condition))
    return (name, repeat, shortcut) in _local.guesses


def holds(name: str, condition: Tensor) -> bool:
    """Whether any entry is true. It is False where tensors have no values."""
    return _answer(name, condition, False)


def may_hold(name: str, condition: Tensor) -> bool:
    """The same, but True wherever it would take a wait to know. It guards work that can be skipped."""
    return _answer(name, condition, True)


def guessing(
    function: Callable[..., tuple[Any, ...]], guesses: Guesses, cautious: bool, *inputs: Any
) -> tuple[tuple[Any, ...], tuple[Question, ...], Tensor]:
    """Run a function under guesses. If it is `cautious`, it takes no shortcut.

    Gives its outputs, its questions, and their true answers followed by its last output, which is a truth value.
    """
    _local.guesses, _local.cautious, _local.asked = tuple(sorted(map(tuple, guesses))), cautious, []
    try:
        *outputs, flag = function(*inputs)
        asked = _local.asked
    finally:
        _local.guesses, _local.cautious, _local.asked = None, False, []
    names = [name for name, _, _ in asked]
    questions = tuple(Question(name, names[:i].count(name), shortcut) for i, (name, shortcut, _) in enumerate(asked))
    return tuple(outputs), questions, torch.cat([x.reshape(1) for x in (*(x for _, _, x in asked), flag)])


class Speculation:
    """Guesses that each step branches as the last one did."""

    def __init__(self) -> None:
        self._left: dict[Question, int] = {}  # for how many more steps each is taken to be true

    def __call__(self, run: Callable[[Guesses, bool], tuple[Any, tuple[Question, ...], Tensor]]) -> tuple[Any, ...]:
        """Call `run` as `guessing`, again if a guess was wrong. It is told whether this is its first try."""
        guesses, first = frozenset(self._left), True
        while True:
            outputs, questions, found = run(guesses, first)
            *answers, flag = found.tolist()  # the one wait
            pairs = list(zip(questions, answers, strict=True))
            wrong = next((q for q, true in pairs if true != (q in guesses) and (true or not q.shortcut)), None)
            if wrong is None:
                break
            guesses, first = guesses ^ {wrong}, False  # the later answers were found on a false path
        left = {q: _PATIENCE if true else self._left.get(q, 0) - 1 for q, true in pairs if q in guesses}
        self._left = {question: steps for question, steps in left.items() if steps > 0}
        return *outputs, flag
