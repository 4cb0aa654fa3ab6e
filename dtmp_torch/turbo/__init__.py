"""Turbo message passing: the messages, the linear step and the loop. docs/turbo.md builds methods from them."""

from dtmp_torch.turbo.context import Context
from dtmp_torch.turbo.denoising import denoise, extrinsic
from dtmp_torch.turbo.messages import Belief, Message
from dtmp_torch.turbo.solving import bind, simulate, solve

__all__ = ["Belief", "Context", "Message", "bind", "denoise", "extrinsic", "simulate", "solve"]
