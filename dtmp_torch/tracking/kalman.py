"""A Kalman filter for a box that moves at a steady speed, along one axis."""

import dataclasses
import math

# Variances are in units of that of a measured edge, so the gains suit objects of any size.
_ACCELERATION = 0.015  # in one frame
_FIRST_SPEED = 10.0
_ODD = 0.35  # a box whose length changes by more than this share has lost or gained a part
_CLEARLY = 0.1  # of its length: how far a box must reach past the others in its blob, to own that edge
_SURPRISE = 0.2  # of its length, for each deviation: a larger error moves a box, but adds no more to its speed
_GATE = 0.15  # of its length, for each deviation: in a shared blob, an edge that is farther off is another's
_SHARED = 0.3  # how much such an edge counts for the speed, since it may be another's all the same
_STUCK, _SLOW = 1.5, 0.4  # pixels a frame: an edge has stayed put if it moved by less, and a box hides if it is faster
# The gain for the length: as a rule, after an odd change either way, and behind something.
_RESIZING, _GROWING, _SHRINKING, _HIDING = 0.3, 0.1, 0.08, 0.005


@dataclasses.dataclass
class Span:
    """Where a box lies along one axis, in pixels. The fields are stored in files."""

    centre: float
    length: float
    speed: float = 0.0  # a frame
    variance: float = 1.0  # of the centre
    covariance: float = 0.0
    speed_variance: float = _FIRST_SPEED
    seen_low: float = 0.0  # the edges of its last blob
    seen_high: float = 0.0

    @property
    def low(self) -> float:
        return self.centre - self.length / 2

    @property
    def high(self) -> float:
        return self.centre + self.length / 2

    def predict(self) -> None:
        """Go on by one frame."""
        self.centre += self.speed
        self.variance += 2 * self.covariance + self.speed_variance + _ACCELERATION / 4
        self.covariance += self.speed_variance + _ACCELERATION / 2
        self.speed_variance += _ACCELERATION

    def correct(self, error: float, settled: bool, shared: bool = False) -> None:
        """Learn that the centre was measured this far from its prediction, perhaps in a `shared` blob."""
        gain, speed_gain = self.variance / (self.variance + 1), self.covariance / (self.variance + 1)
        most = (1 + _SURPRISE * self.length) * math.sqrt(self.variance + 1) if settled else math.inf
        self.centre += gain * error
        self.speed += speed_gain * min(max(error, -most), most) * (_SHARED if shared else 1)
        self.speed_variance -= speed_gain * self.covariance
        self.variance, self.covariance = (1 - gain) * self.variance, (1 - gain) * self.covariance

    def leap(self, low: float, high: float, side: int) -> None:
        """Start again from the edges of its last blob and of this one. An edge of the picture tells no speed."""
        steps = low - self.seen_low, high - self.seen_high
        own = [min(low, self.seen_low) >= 1, max(high, self.seen_high) <= side - 1]
        self.speed = steps[own[1]] if own[0] != own[1] else sum(steps) / 2
        self.centre, self.length, self.seen_low, self.seen_high = (low + high) / 2, high - low, low, high
        self.variance, self.covariance, self.speed_variance = 1.0, 1.0, 2.0

    def see(self, low: float, high: float, side: int, others: list[tuple[float, float]], settled: bool) -> None:
        """Learn the edges of its blob, which the boxes of `others` share, in a picture that is `side` long.

        An edge may not be the object's own. It may be the picture's, another object's, or that of something in front,
        which stays put while the blob shrinks. One that jumps has gained a shadow or lost a part.
        """
        first, second, clearly = low - self.low, high - self.high, _CLEARLY * self.length
        own = [low >= 1, high <= side - 1]
        stuck = abs(low - self.seen_low) < _STUCK, abs(high - self.seen_high) < _STUCK
        self.seen_low, self.seen_high = low, high
        change, gain, odd = second - first, 0.0, _ODD * self.length + 2
        if others:
            own[0] &= all(self.low < other - clearly for other, _ in others) or 0 < first < odd
            own[1] &= all(self.high > other + clearly for _, other in others) or -odd < second < 0
            gate = (2 + _GATE * self.length) * math.sqrt(self.variance + 1)
            own = [own[0] and abs(first) < gate, own[1] and abs(second) < gate]
            own = [own[0] and not (first > _STUCK and stuck[0]), own[1] and not (second < -_STUCK and stuck[1])]
        elif not all(own):
            gain = 1.0 if change > 0 or not settled else _HIDING
        if all(own) and settled:
            inner = int(abs(first) < abs(second))  # the edge that is farther from its prediction
            if change < -_STUCK and stuck[inner]:
                own[inner], gain = False, _HIDING if abs(self.speed) > _SLOW else _SHRINKING
            elif abs(change) > odd:
                own[inner], gain = False, _GROWING if change > 0 else _SHRINKING
        if all(own) or not (any(own) or others):
            self.correct((first + second) / 2, settled, bool(others))
            self.length += change * (_RESIZING if settled else 1)
        elif any(own):
            self.correct(first if own[0] else second, settled, bool(others))
            self.centre, self.length = (
                self.centre + gain * (change if own[0] else -change) / 2,
                self.length + gain * change,
            )
