import hashlib

import pytest
import torch

from dtmp_torch.operators import patterns


def specified(seed, frame, pixels, count, channel=0):
    """docs/formats.md, in Python's own integers."""

    def mix(x):
        x = (x ^ x >> 16) * 0x21F0AAAD % 2**32
        x = (x ^ x >> 15) * 0x735A2D97 % 2**32
        return x ^ x >> 15

    key = 0x9E3779B9
    for part in (seed % 2**32, seed // 2**32, 0, channel):
        key = mix((key + 0x9E3779B9 + part) % 2**32)
    skip = (pixels + 31) // 32
    word = [mix(((mix(i) ^ mix(frame ^ key)) + key) % 2**32) for i in range(skip + count)]
    edge = [j * pixels // count for j in range(count + 1)]
    signs = [1 - 2 * (word[p // 32] >> p % 32 & 1) for p in range(pixels)]
    return signs, [edge[j] + word[skip + j] * (edge[j + 1] - edge[j]) // 2**32 for j in range(count)]


@pytest.mark.parametrize(("seed", "frame"), [(0, 0), (7, 3), (2**63 - 1, 2**32 - 1)])
def test_patterns_follow_their_specification(seed, frame, device):
    signs, rows = patterns.draw(seed, torch.tensor([frame], device=device), 1001, 97, torch.float32)
    assert (signs[0].tolist(), rows[0].tolist()) == specified(seed, frame, 1001, 97)


def test_patterns_never_change(device):
    """Stored measurements depend on this digest. If it fails, the code is wrong, not the digest."""
    signs, rows = patterns.draw(12345, torch.arange(3, device=device), 76800, 7680, torch.float64)
    text = str((signs.long().tolist(), rows.tolist()))
    assert (
        hashlib.sha256(text.encode()).hexdigest() == "38e6e25fb058b6be381578254cc53f7252760fd1722bef30d07d77a112b0597e"
    )


def test_frames_and_seeds_get_unrelated_patterns():
    signs = torch.cat([patterns.draw(seed, torch.arange(32), 8192, 8, torch.float32)[0] for seed in range(4)])
    correlation = (signs @ signs.T / 8192 - torch.eye(128)) * 8192**0.5
    assert correlation.abs().max() < 5
    assert correlation.std() == pytest.approx(1, abs=0.05)


def test_every_row_is_chosen_equally_often():
    rows = patterns.draw(0, torch.arange(4000), 100, 10, torch.float32)[1]
    assert (rows.flatten().bincount(minlength=100) - 400).abs().max() < 4.5 * 19
