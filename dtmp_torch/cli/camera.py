"""A simulated compressive camera."""

import argparse
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torch import Tensor

from dtmp_torch._support import checks, random
from dtmp_torch.operators import FrameDCT, FrameHadamard
from dtmp_torch.operators.framewise import Framewise

_OPERATORS: dict[str, type[Framewise]] = {"dct": FrameDCT, "hadamard": FrameHadamard}


class Shot(NamedTuple):
    """One frame's measurements, with what is known of the frame for scoring."""

    number: int  # names the frame's mask
    y: Tensor
    truth: Tensor | None = None
    labels: Tensor | None = None
    time: float | None = None  # in seconds, where the input has a clock of its own
    panels: dict[str, Tensor] | None = None  # more pictures for the video, by their titles
    title: str | None = None  # of the result's frame there
    clock: str | None = None  # when it came, if it is live
    gap: float | None = None  # the seconds before it in which a live input was away


def film(frames: Iterable[tuple[int, Tensor]], args: argparse.Namespace) -> tuple[Framewise, Iterator[Shot]]:
    """The operator that suits some numbered frames, and their measurements one at a time."""
    pending = iter(frames)
    first = next(pending)
    if args.operator not in _OPERATORS:
        raise ValueError(f"unknown operator {args.operator!r}; choose from {', '.join(_OPERATORS)}")
    op = _OPERATORS[args.operator](first[1].shape, args.rate, args.seed, repeat=args.repeat)
    snr = None if args.snr is None else checks.number("snr", args.snr, -100, 300)

    def shots() -> Iterator[Shot]:
        for index, (number, frame) in enumerate(itertools.chain([first], pending)):
            truth = frame.to(args.device)
            y = op.A(truth, start=index)
            if snr is not None:
                noise = random.normal(op.seed, random.Purpose.NOISE, (1, *y.shape), y, index)[0]
                y = y + noise * y.square().mean().sqrt() * 10 ** (-snr / 20)
            yield Shot(number, y, truth)

    return op, shots()
