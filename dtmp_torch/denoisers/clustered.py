"""Clustered shrinkage: keep a band of a patch where its energy, pooled in space and time, stands above the noise.

What moves is compact, and close to where it was a frame ago. Each band of each patch is therefore estimated as
`gain * observed + (1 - gain) * trust * predicted`: `trust` is how well a prediction fits the observation nearby,
and `gain` grows with the energy that the prediction leaves unexplained.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dtmp_torch._fusion import fusable
from dtmp_torch._tensors import constant
from dtmp_torch.denoisers import lapped

STRIDE = 4
_OCTAVES = 4  # frequencies 0, 1, 2-3 and 4-7 along each axis, which makes 16 oriented bands


class Tuning(NamedTuple):
    """The constants of the shrinkage. Energies are in units of the noise variance."""

    margin: float  # a band's threshold is 1 + margin / sqrt(its coefficients): small bands fluctuate more
    time: float  # the share of a band's pooled energy that comes from neighbouring frames
    doubt: float  # the predicted energy below which `trust` falls back on `habit`
    habit: float  # the trust given to a prediction too faint to test
    slope: float  # the degrees of freedom that a band's gain, trust and prediction take from its own noise


class _Bands(NamedTuple):
    average: Tensor  # (64, 16): coefficients to band means
    repeat: Tensor  # (16, 64): band values to coefficients
    size: Tensor  # (16,): coefficients in each band
    share: Tensor  # (16,)
    across: Tensor  # (16, 16): averages each band with its neighbours in frequency
    around: Tensor  # averages each band over 3×3 patches, as a depthwise kernel


@constant
def _bands(dtype: torch.dtype, device: torch.device) -> _Bands:
    k, octaves = torch.arange(lapped.PATCH, device=device), torch.arange(_OCTAVES, device=device)
    octave = (k > 0).long() + (k > 1) + (k > 3)
    band = (octave[:, None] * _OCTAVES + octave).flatten()
    member = (band[:, None] == torch.arange(_OCTAVES**2, device=device)).to(dtype)
    count = member.sum(0)
    distance = (octaves[:, None] - octaves).abs()
    near = (distance == 0).to(dtype) + 0.3 * (distance == 1).to(dtype)
    across = (near[:, None, :, None] * near[None, :, None, :]).reshape(_OCTAVES**2, -1) * count[:, None].sqrt()
    around = torch.full((_OCTAVES**2, 1, 3, 3), 1 / 9, dtype=dtype, device=device)
    share = lapped.atoms(STRIDE, dtype, device).share @ member
    return _Bands(member / count, member.T.contiguous(), count, share, across / across.sum(0), around)


def _around(energy: Tensor) -> Tensor:
    kernel = _bands(energy.dtype, energy.device).around
    planes = energy.reshape(-1, *energy.shape[-3:]).permute(0, 3, 1, 2)
    return F.conv2d(planes, kernel, padding=1, groups=len(kernel)).permute(0, 2, 3, 1).reshape(energy.shape)


class Prediction(NamedTuple):
    """A guess at some frames, analysed once for all the iterations that use it."""

    coefficients: Tensor
    energy: Tensor
    pooled: Tensor


@fusable
def predict(guess: Tensor) -> Prediction:
    """Analyse a guess (..., T, H, W) at what is to be denoised."""
    bands = _bands(guess.dtype, guess.device)
    coefficients = lapped.analyse(guess, STRIDE)
    energy = (coefficients * coefficients) @ bands.average
    return Prediction(coefficients, energy, _around(energy) @ bands.across)


class Evidence(NamedTuple):
    """What some noisy frames say, band by band. Band maps are (..., T, rows, columns, 16)."""

    coefficients: Tensor
    prediction: Prediction | None
    variance: Tensor
    trust: Tensor | float
    energy: Tensor  # what the prediction leaves unexplained, pooled in space, in noise variances


def weigh(noisy: Tensor, variance: Tensor, prediction: Prediction | None, tuning: Tuning) -> Evidence:
    """Compare frames (..., T, H, W), whose noise has `variance` (..., T, 1, 1), with their prediction."""
    bands = _bands(noisy.dtype, noisy.device)
    variance = variance[..., None]
    coefficients = lapped.analyse(noisy, STRIDE)
    own = (coefficients * coefficients) @ bands.average
    if prediction is None:
        return Evidence(coefficients, None, variance, 0.0, _around(own) / variance)
    shared = (coefficients * prediction.coefficients) @ bands.average
    doubt = tuning.doubt * variance
    trust = ((_around(shared) @ bands.across + tuning.habit * doubt) / (prediction.pooled + doubt)).clamp(0, 1)
    unexplained = torch.addcmul(own, trust, torch.addcmul(-2 * shared, trust, prediction.energy))
    return Evidence(coefficients, prediction, variance, trust, _around(unexplained) / variance)


class Shrunk(NamedTuple):
    """Denoised frames, and how they depend on their inputs."""

    frames: Tensor
    alpha: Tensor  # (..., T, 1, 1): the mean derivative by the noisy frames
    removed: Tensor  # (..., T, 1, 1): the share of an error common to frames and prediction that is taken out


def shrink(evidence: Evidence, nearby: Tensor, shape: tuple[int, ...], tuning: Tuning) -> Shrunk:
    """Denoise, given the `energy` of the neighbouring frames in `nearby`."""
    bands = _bands(nearby.dtype, nearby.device)
    threshold = 1 + tuning.margin * bands.size.rsqrt()
    loss = (threshold / evidence.energy.lerp(nearby, tuning.time).maximum(threshold)).square()
    gain, carried = 1 - loss, loss * evidence.trust
    kept = evidence.coefficients * (gain @ bands.repeat)
    if evidence.prediction is not None:
        kept.addcmul_(evidence.prediction.coefficients, carried @ bands.repeat)

    def mean(x: Tensor, weight: Tensor) -> Tensor:
        return (x.mean((-3, -2)) @ weight)[..., None, None]

    # The derivative is the gain, plus what the gain learns from the noise itself wherever it is above zero: about
    # one degree of freedom for a band's `size` coefficients.
    learnt = mean(loss * gain.sign(), bands.share / bands.size)
    alpha = mean(gain, bands.share) + tuning.slope * learnt
    return Shrunk(lapped.synthesise(kept, STRIDE, shape), alpha, mean(loss - carried, bands.share))


def adjacent(x: Tensor, run: slice) -> tuple[Tensor, Tensor]:
    """For each frame of `x` (..., T, H, W) in `run`, the frames before and after it, mirrored at the clip's ends."""
    count = x.shape[-3]
    if run.start > 0 and run.stop < count:
        return x[..., run.start - 1 : run.stop - 1, :, :], x[..., run.start + 1 : run.stop + 1, :, :]
    t = torch.arange(run.start, run.stop, device=x.device)
    before, after = (t - 1).abs().clamp_max(count - 1), (count - 1 - (count - 2 - t).abs()).clamp_min(0)
    return x.index_select(-3, before), x.index_select(-3, after)


def neighbours(x: Tensor, run: slice) -> Tensor:
    """The mean of the `adjacent` frames."""
    return torch.lerp(*adjacent(x, run), 0.5)


def shrink_clip(
    look: Callable[[slice], Evidence], runs: Iterable[slice], shape: tuple[int, ...], tuning: Tuning
) -> Iterator[Shrunk]:
    """Denoise a clip run by run, holding the coefficients of only two runs at a time."""
    pending = map(look, runs)
    current: Evidence | None = next(pending)
    before: list[Tensor] = []
    while current is not None:
        following = next(pending, None)
        after = [] if following is None else [following.energy[..., :1, :, :, :]]
        window = torch.cat([*before, current.energy, *after], -4).flatten(-2)
        nearby = neighbours(window, slice(len(before), window.shape[-3] - len(after))).view_as(current.energy)
        yield shrink(current, nearby, shape, tuning)
        before, current = [current.energy[..., -1:, :, :, :]], following
