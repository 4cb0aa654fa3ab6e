"""The mask's network, and its stored weights."""

import numpy as np
import pytest
import torch

from dtmp_torch._support import weights
from dtmp_torch.background import features, mask_net
from tests.helpers import STORED, randn


def test_the_mirrored_weights_answer_as_to_a_mirror_image():
    features = randn(1, mask_net.FEATURES, 16, 32)
    found = mask_net.network(mask_net.layers(None, features, mirrored=True).parts, features)
    expected = mask_net.network(mask_net.layers(None, features).parts, features.flip(-1))
    torch.testing.assert_close(found, tuple(x.flip(-1) for x in expected), atol=1e-3, rtol=1e-4)


def stored(version):
    with np.load(STORED / f"mask_net_v{version}.npz") as file:
        return [torch.from_numpy(file[f"parts.{k}"]) for k in range(len(file) - 1)]


def test_weights_of_version_2_open_whole():
    torch.testing.assert_close(list(mask_net.MaskNet(STORED / "mask_net_v2.npz").parts), stored(2), rtol=0, atol=0)


def test_weights_of_version_1_weigh_the_same_features_as_they_did():
    found, (first, *hidden, last, bias, shortcut) = list(mask_net.MaskNet(STORED / "mask_net_v1.npz").parts), stored(1)
    torch.testing.assert_close(found[1:-3], hidden, rtol=0, atol=0)
    torch.testing.assert_close((found[-3][:5], found[-2][:5]), (last, bias), rtol=0, atol=0)
    assert not found[-3][5:].any()
    for name, was in {"difference that no shadow explains": 4, "spread": 7, "brightness": 11, "dimming": 14}.items():
        k = list(features.FEATURES).index(name)
        torch.testing.assert_close((found[0][:, k], found[-1][k]), (first[:, was], shortcut[was]), rtol=0, atol=0)


def test_layers_that_do_not_fit_are_refused(tmp_path):
    net = mask_net.MaskNet()
    net.parts[2] = net.parts[2][:, 1:]
    weights.save(tmp_path / "odd.npz", net, "MaskNet")
    with pytest.raises(ValueError, match="do not fit one another"):
        mask_net.MaskNet(tmp_path / "odd.npz")
