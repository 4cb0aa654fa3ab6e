"""A user's denoiser, called on a solver's frames or on its clips."""

import dataclasses

import torch
from torch import Tensor

from dtmp_torch.denoisers import base
from dtmp_torch.operators.colour import from_rgb, to_rgb
from dtmp_torch.operators.sensing import Sensing
from dtmp_torch.turbo.denoising import Denoised, denoise_frames, each_frame
from dtmp_torch.turbo.messages import Message


@dataclasses.dataclass(frozen=True, eq=False)
class OnFrames:
    """Shows a denoiser each frame as a picture."""

    denoiser: base.Denoiser

    def estimate(self, noisy: Message) -> Tensor:
        return denoise_frames(self.denoiser, noisy)

    def probed(self, noisy: Message) -> Denoised:
        if hasattr(self.denoiser, "with_divergence"):
            return each_frame(self.denoiser, noisy)
        shape = noisy.mean.shape
        sigma = noisy.variance.sqrt().expand(*shape[:-2], 1, 1).flatten()
        frames, alpha = base.probed(self.denoiser, noisy.mean.reshape(-1, 1, *shape[-2:]), sigma, cautious=True)
        return Denoised(frames.reshape(shape), alpha.view(*shape[:-2], 1, 1))


@dataclasses.dataclass(frozen=True, eq=False)
class OnClips:
    """Shows a denoiser the noisy frames as (B, C, T, H, W), in grey or RGB, after the solved frames of the `past`."""

    denoiser: base.Denoiser
    sensing: Sensing
    past: Tensor | None

    def _given(self, noisy: Message) -> tuple[Tensor, Tensor]:
        clip, lead = noisy.mean, noisy.mean.shape[: -3 - self.sensing.colour]
        sigma = noisy.variance.sqrt().expand(*lead, *[1] * self.sensing.colour, clip.shape[-3], 1, 1)
        sigma = sigma.reshape(-1, clip.shape[-3])
        if self.past is not None:  # a message's variance is about a solved frame's error over the rate
            error = (sigma[:, :1] * self.sensing.rate**0.5).expand(-1, self.past.shape[-3])
            clip, sigma = torch.cat([self.past, clip], -3), torch.cat([error, sigma], 1)
        clip = to_rgb(clip).transpose(-4, -3) if self.sensing.colour else clip
        return clip.reshape(len(sigma), -1, *clip.shape[-3:]), sigma

    def _taken(self, clips: Tensor, noisy: Message) -> Tensor:
        frames = clips[:, :, -noisy.mean.shape[-3] :].reshape(noisy.mean.shape)
        return from_rgb(frames.transpose(-4, -3)) if self.sensing.colour else frames

    def estimate(self, noisy: Message) -> Tensor:
        return self._taken(base.denoise(self.denoiser, *self._given(noisy)), noisy)

    def probed(self, noisy: Message) -> Denoised:
        clips, alpha = base.probed(self.denoiser, *self._given(noisy), cautious=True)
        alpha = alpha[..., -noisy.mean.shape[-3] :].reshape(*noisy.mean.shape[:-2], 1, 1)
        return Denoised(self._taken(clips, noisy), alpha)


Opinion = OnFrames | OnClips
