"""The online factors of the paper: a window of backgrounds, and foregrounds moved by optical flow."""

from typing import NamedTuple

import torch
from torch import Tensor

from dtmp_torch._support.tensors import frame_mean, wide
from dtmp_torch.background.low_rank import compose, fit_gains
from dtmp_torch.denoisers.base import Denoiser
from dtmp_torch.denoisers.low_rank import SpectralDenoiser, gram
from dtmp_torch.motion.warping import Flow, estimate, warp_frames
from dtmp_torch.turbo.denoising import Denoised, as_matrix, each_frame
from dtmp_torch.turbo.messages import Message

# How much a new frame counts against each background in the window, which is far less noisy. At equal weights an
# eleventh of its noise would come through, which is all that a rate of 0.1 can bear.
NEW_WEIGHT = 0.1
# Where the window has a lower rank than the denoiser, the new frame's noise is the next singular vector and would
# come through whole. So a singular value must be this many times that of the noise.
THRESHOLD = 4.0
# The flow is fitted to the noisy frame, so the prediction is somewhat worse than that estimate makes it look.
_LARGEST_SHARE = 0.6


class Windows(NamedTuple):
    """The last backgrounds and foregrounds (..., k, H, W), the oldest first."""

    backgrounds: Tensor
    foregrounds: Tensor

    @classmethod
    def ending(cls, backgrounds: Tensor, foregrounds: Tensor, sizes: tuple[int, int]) -> "Windows":
        """The end of a clip."""
        return cls(last(backgrounds, sizes[0]), last(foregrounds, sizes[1]))


def last(frames: Tensor, count: int) -> Tensor:
    """The last frames of a clip. One that is too short has its first frame repeated."""
    total = frames.shape[-3]
    return frames.index_select(-3, torch.arange(total - count, total, device=frames.device).clamp_min(0))


def slide(window: Tensor, frame: Tensor) -> Tensor:
    """Drop a window's oldest frame, and append `frame`."""
    return torch.cat([window[..., 1:, :, :], frame], -3)


class Bordered:
    """A window with one more frame at its end. Only that frame's inner products are ever computed anew."""

    def __init__(self, window: Tensor) -> None:
        self.window, self._columns, self._gram = window, wide(window.flatten(-2)), gram(window)

    def gram(self, frame: Tensor) -> Tensor:
        """The Gram matrix of the window and `frame` (..., 1, H, W)."""
        column = wide(frame.flatten(-2))
        cross = column @ self._columns.mT
        return torch.cat([torch.cat([self._gram, cross.mT], -1), torch.cat([cross, column @ column.mT], -1)], -2)

    def mix(self, weights: Tensor, frame: Tensor) -> Tensor:
        """Combinations (..., j, H, W) of the window and `frame`, by `weights` (..., j, k + 1)."""
        weights = weights.to(frame)
        return torch.addcmul(compose(weights[..., :-1], self.window), weights[..., -1:, None], frame)


def window_low_rank(denoiser: Denoiser, window: Bordered, noisy: Message) -> Denoised:
    """The last column of the denoised matrix [window, frame]."""
    frame, variance = noisy.mean * NEW_WEIGHT, noisy.variance.expand(*noisy.mean.shape[:-2], 1, 1) * NEW_WEIGHT**2
    if not isinstance(denoiser, SpectralDenoiser):
        whole, alpha = as_matrix(denoiser, Message(torch.cat([window.window, frame], -3), variance))
        return Denoised(whole[..., -1:, :, :] / NEW_WEIGHT, alpha[..., -1:, :, :])
    products = window.gram(frame)
    grams = products.reshape(-1, *products.shape[-2:])
    mixing, alpha = denoiser.mixing(grams, variance.sqrt(), frame.shape[-2:].numel())
    estimate = window.mix(mixing.view(products.shape)[..., -1:, :] / NEW_WEIGHT, frame)
    return Denoised(estimate, alpha[:, -1].to(frame).view(variance.shape))


def moved_foregrounds(flow: Flow, foregrounds: Tensor, present: Tensor, noisy: Tensor) -> Tensor:
    """Warp the last foregrounds onto the `present` estimate, and mix them to fit the `noisy` foreground."""
    moved = warp_frames(foregrounds, estimate(flow, present, foregrounds))
    return compose(fit_gains(noisy, torch.ones_like(noisy), moved), moved)


def compensated_sparse(denoiser: Denoiser, flow: Flow, foregrounds: Tensor, noisy: Message) -> Denoised:
    """Denoise, then move toward the motion-compensated prediction as far as lowers Stein's estimate of the error."""
    sparse, alpha = each_frame(denoiser, noisy)
    toward = moved_foregrounds(flow, foregrounds, sparse, noisy.mean) - sparse
    size = frame_mean(toward.square()) + noisy.variance * torch.finfo(toward.dtype).eps
    share = ((frame_mean((noisy.mean - sparse) * toward) + alpha * noisy.variance) / size).clamp(0, _LARGEST_SHARE)
    return Denoised(sparse + share * toward, (1 - share) * alpha)
