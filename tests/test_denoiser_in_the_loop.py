"""A denoiser that is given is used, gains as far as it is good, and is left as it was."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import dtmp_torch as dtmp
from dtmp_torch.denoisers.base import probed
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, randn, stacked, stream_through

VIDEO = GeneratedVideo((48, 64), objects=4).clip(42)[0][::3]
BAD = {
    "identity": lambda x, _: x,
    "black": lambda x, _: 0 * x,
    "blur": lambda x, _: F.avg_pool2d(x, 5, 1, 2, count_include_pad=False),
    "posterise": lambda x, _: (8 * x).round() / 8,
}


def scores(denoiser, method="fast", rate=0.3):
    """Offline and online, with the same effort for any denoiser."""
    op, settings = dtmp.FrameDCT((48, 64), rate), {"image_denoiser": denoiser, "tolerance": 0.08}
    streamed = stacked(stream_through(VIDEO, 10, rate, method=method, iterations=6, **settings))
    clip = dtmp.separate(op.A(VIDEO[:10]), op, method, **settings).frames
    return torch.tensor([dtmp.psnr(clip, VIDEO[:10]), dtmp.psnr(streamed, VIDEO[10:])])


def oracle(x, sigma):
    """It knows the video, and gives the nearest frame with an error of its own."""
    nearest = torch.cdist(x.flatten(1), VIDEO.flatten(1)).argmin(1)
    return (VIDEO[nearest] + 0.002 * randn(48, 64))[:, None]


@pytest.mark.parametrize("method", ["fast", "best"])
def test_a_good_one_sharpens_a_clip_and_a_stream(method):
    assert (scores(oracle, method) > scores(None, method) + 5).all()


@pytest.mark.parametrize("name", BAD)
def test_a_bad_one_costs_next_to_nothing(name):
    assert (scores(BAD[name]) > scores(None) - 0.1).all()


def test_a_stream_goes_on_longer_with_one_unless_it_is_told_otherwise():
    def iterations(**settings):
        return max(len(result.history) for result in stream_through(VIDEO[:12], 10, 0.3, **settings))

    net = dtmp.denoisers.SmallNet()
    assert iterations(image_denoiser=net) > 3 >= max(iterations(), iterations(image_denoiser=net, iterations=3))


def test_a_network_runs_at_most_once_an_iteration_its_probes_included():
    calls, op = [], dtmp.FrameDCT((48, 64), 0.3)
    counted = dtmp.OnlineSeparator(op, iterations=6, tolerance=0, image_denoiser=lambda x, _: calls.append(1) or 0 * x)
    counted.warm_up(op.A(VIDEO[:4]))
    calls.clear()
    assert len(counted.step(op.A(VIDEO[4], 4)).history) == 6 >= len(calls) > 0


class GradientStep(nn.Module):
    def __init__(self, learns):
        super().__init__()
        self.size = nn.Parameter(torch.tensor(0.2), learns)

    def forward(self, x, sigma):
        with torch.enable_grad():
            energy = sum(x.requires_grad_().diff(dim=axis).square().sum() for axis in (-1, -2))
            return x - self.size * torch.autograd.grad(energy, x, create_graph=True)[0] / 2


@pytest.mark.parametrize("learns", [False, True])
def test_autograd_within_a_denoiser_leaves_a_graph_only_for_its_weights(learns):
    results = stream_through(VIDEO[:6], 4, 0.3, image_denoiser=GradientStep(learns))
    assert [result.frames.requires_grad for result in results] == [learns] * 2


def test_the_probe_of_a_denoiser_with_a_memory_starts_where_its_call_did():
    class Recursive(nn.Module):
        last = 0

        def forward(self, x, sigma):
            self.last = 0.3 * x + 0.5 * self.last
            return self.last

    assert float(probed(Recursive(), rand(1, 1, 32, 32), torch.tensor([0.1]))[1]) == pytest.approx(0.3, abs=1e-3)
