"""Readings in a few bits each, as a converter gives them.

A frame's brightness adds a known pattern to its readings, which would take most of the converter's range. So that is
taken out first, as by a detector that is coupled through a capacitor.
"""

import numpy as np
import torch
from torch import Tensor


def size_of(count: int, bits: int) -> int:
    """The bytes of so many readings."""
    return -(-count * bits // 8)


def encode(y: Tensor, white: Tensor, bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Bytes, and (brightness, lowest value, step) for each row of readings. `white` are those of a white frame."""
    y, white = y.double(), white.double()
    brightness = (y * white).sum(-1, keepdim=True) / white.square().sum(-1, keepdim=True).clamp_min(1e-30)
    low, high = (rest := y - brightness * white).aminmax(dim=-1, keepdim=True)
    step = (high - low) / 2**bits
    codes = ((rest - low) / step).nan_to_num().floor().clamp(0, 2**bits - 1).numpy().astype(">u2")
    digits = np.unpackbits(codes[..., None].view(np.uint8), -1)[..., 16 - bits :]
    return np.packbits(digits.reshape(*y.shape[:-1], -1), -1), torch.cat([brightness, low + step / 2, step], -1).numpy()


def decode(packed: np.ndarray, levels: np.ndarray, white: Tensor, bits: int) -> Tensor:
    """The readings, in the dtype of `white`."""
    digits = np.unpackbits(packed, -1, white.shape[-1] * bits).reshape(*packed.shape[:-1], -1, bits)
    codes = torch.from_numpy(digits.astype(np.float32) @ 2 ** np.arange(bits - 1, -1, -1, dtype=np.float32))
    brightness, low, step = torch.from_numpy(levels).split(1, -1)
    return (brightness * white + low + step * codes).to(white.dtype)


def noise_std(levels: np.ndarray) -> float:
    """That of the rounding, in the frames that have the least of it but for a tenth."""
    return float(np.quantile(levels[..., 2], 0.1)) / 12**0.5
