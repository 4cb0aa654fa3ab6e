"""The numbers by which a step of annealing blends its inputs. They are a learned, linear function of its situation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch.kernels import constants

_KNOTS = 5  # of a broken line over the course of a solve
# The usual number of steps and rate, and by how many times either may differ before it counts for no more.
_USUAL_STEPS, _USUAL_RATE, _RANGE = 24, 0.125, 3.0


class Situation(NamedTuple):
    """What a step knows of its solve."""

    steps: int
    rate: float
    alone: bool  # there is one picture, and no frame before it
    next_frame: bool  # or one frame of a stream
    next_clip: bool  # or several
    framewise: bool  # each of several frames has readings of its own
    local: bool  # each reading sees a few pixels of its own
    colour: bool
    clipped: bool


class Blends(NamedTuple):
    """One step's numbers. All but the last are scalars."""

    # The linear step. Its ranges keep it stable, whether the prior passes everything or nothing.
    momentum: Tensor  # the share of its last change by which the estimate moves on
    reach: Tensor  # how far it goes toward the readings, as a share of the most that is stable
    unmeasured: Tensor  # the share of what the prior removed that is removed again, where the readings are blind to it
    measured: Tensor  # and the share that is put back, where they see it
    # The prior: shares of the noisy frames in what neighbours and the image denoiser get, and the weight of its answer.
    raw: Tensor
    raw_for_denoiser: Tensor
    denoised: Tensor
    # Factors.
    level: Tensor  # the noise level that the prior is told of, against the contrast of the start
    noise_level: Tensor  # what the noise on the readings adds to that, against its own level
    penalty: Tensor  # how far the linear step distrusts noisy readings
    doubt: Tensor  # noise levels by which a clipped reading is expected to pass its prediction
    denoiser_level: Tensor
    # The logit of the trust in a prediction is an offset, less slopes times the logarithms of its misfit and its speed.
    carried: Tensor
    carried_slope: Tensor
    still: Tensor
    still_slope: Tensor
    still_speed: Tensor
    biases: Tensor  # added to those of the first and the last layer of the prior's network


_SHARES, _FACTORS, _LOGITS = 7, 5, 5
_BIASES = constants.PRIOR_WIDTH + 3 * 16 + 1
FEATURES = _KNOTS + 4 + 2 * len(Situation._fields)
SHAPES = (FEATURES, _SHARES + _FACTORS + _LOGITS), (FEATURES, _BIASES)  # of the two tables


def features(situation: Situation, step: int, denoised: bool, on_trial: bool) -> list[float]:
    """What the blends of a step are linear in."""
    done, limit = step / max(situation.steps - 1, 1), math.log(_RANGE)
    sizes = (math.log(situation.steps / _USUAL_STEPS), math.log(situation.rate / _USUAL_RATE))
    kinds = [*(min(max(size, -limit), limit) for size in sizes), *situation[2:]]
    knots = [max(0.0, 1 - abs((_KNOTS - 1) * done - knot)) for knot in range(_KNOTS)]
    last = step == situation.steps - 1 and not on_trial
    return [*knots, step == 0, last, denoised, on_trial, *(kind * part for kind in kinds for part in (1 - done, done))]


def blends(table: Tensor, values: list[float]) -> Blends:
    """From both tables, side by side, and a step's `features`. Nothing is copied to the device."""
    total = torch.zeros_like(table[0])
    for row, value in zip(table.unbind(), values, strict=True):
        total = total.add(row, alpha=float(value)) if value else total
    shares, factors, logits, biases = total.split([_SHARES, _FACTORS, _LOGITS, _BIASES])
    return Blends._make([*shares.sigmoid(), *factors.exp(), *logits, biases])


def untrained() -> Tensor:
    """The first table, for about plain ADMM with a noise level that falls tenfold."""
    table, done = torch.zeros(SHAPES[0], device="cpu"), torch.linspace(0, 1, _KNOTS, device="cpu")[:, None]
    # In the order of `Blends`, before the sigmoid or the exponential: at the start of a solve, and at its end.
    first = [-2.0, 1.8, 1.0, 2.0, 0.0, -0.8, 0.8, 0.0, 0.0, 0.0, 0.8, -1.0, -1.2, 0.8, -2.0, 1.0, 1.0]
    last = [-0.5, 1.8, 0.8, 2.0, -1.0, -0.8, 0.8, -2.4, 0.0, 0.0, 0.8, -1.0, -1.2, 0.6, -1.0, 1.0, 1.0]
    table[:_KNOTS] = table.new_tensor(first).lerp(table.new_tensor(last), done)
    return table
