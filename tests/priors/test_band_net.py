"""A user's own prior in the solvers."""

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.priors import BandNet
from dtmp_torch.priors.shrinkage import no_excess, shrink
from dtmp_torch.training.videos import GeneratedVideo
from dtmp_torch.turbo import schedule
from dtmp_torch.turbo.messages import Message
from tests.helpers import STORED, stacked, stream_through

CLIP = GeneratedVideo((16, 20)).clip(15)[0][::3]
OP = dtmp.FrameDCT((16, 20), 0.4)


def test_a_saved_prior_is_the_one_that_solves(tmp_path, scene):
    net, video = BandNet(), scene[0]
    net.save(tmp_path / "same.npz")
    for part in (net.frame, net.clip):
        part.tail_bias[:16].sub_(8)  # hardly anything of a noisy frame is kept
    net.save(tmp_path / "other.npz")
    plain, same, other = (
        stacked(stream_through(video, 20, prior=name and BandNet(tmp_path / name)))
        for name in (None, "same.npz", "other.npz")
    )
    assert torch.equal(same, plain)
    assert dtmp.psnr(other, video[20:]) < dtmp.psnr(plain, video[20:]) - 3


def test_what_is_not_a_prior_is_named():
    with pytest.raises(TypeError, match=r"prior must be a priors\.BandNet.*'mine.npz'"):
        dtmp.separate(OP.A(CLIP), OP, prior="mine.npz")
    with pytest.raises(ValueError, match="holds a Linear, not a BandNet"):
        BandNet(STORED / "weights_v1.npz")
    with pytest.raises(ValueError, match="'paper' has no setting 'prior'"):
        dtmp.separate(OP.A(CLIP), OP, "paper", prior=BandNet())


@pytest.mark.parametrize("method", ["fast", "best"])
def test_gradients_reach_the_prior_the_denoiser_and_y(method):
    net, denoiser, y = (
        BandNet().requires_grad_(),
        dtmp.denoisers.SmallNet().requires_grad_(),
        OP.A(CLIP).requires_grad_(),
    )
    stream = dtmp.OnlineSeparator(OP, method, prior=net, image_denoiser=denoiser)
    for frames, truth in ((stream.warm_up(y[:4]).frames, CLIP[:4]), (stream.step(y[4]).frames, CLIP[4])):
        (frames - truth).square().sum().backward()
    assert all(weight.grad.any() for weight in (*net.frame.parameters(), *net.clip.parameters()))
    assert denoiser.body.head.weight.grad.any()
    assert y.grad.any(1).all()


@pytest.mark.parametrize("part", ["frame", "clip"])
def test_the_priors_gradient_is_right(part):
    net, y = BandNet().double(), OP.A(CLIP.double())
    bias = net.part(part).head_bias.requires_grad_()

    def error():
        stream = dtmp.OnlineSeparator(OP, dtmp.methods.Fast(prior=net, iterations=3, tolerance=0), tolerance=0)
        results = {"clip": stream.warm_up(y[:4]), "frame": stream.step(y[4])}
        return results[part].frames.square().sum()

    (found,) = torch.autograd.grad(error(), bias)
    with torch.no_grad():
        bias += 1e-6 * found / found.norm()
        ahead = error()
        bias -= 2e-6 * found / found.norm()
        assert ((ahead - error()) / 2e-6).item() == pytest.approx(found.norm().item(), rel=1e-3)


@pytest.mark.parametrize(
    ("part", "spread", "alpha"),
    [
        ("frame", 0.64023, 0.18059),
        ("clip", 0.53636, 0.5259),
    ],
)
def test_the_stored_version_1_prior_opens_and_means_the_same(part, spread, alpha):
    x = torch.arange(120.0, dtype=torch.float64).view(1, 10, 12)
    weights, noisy = BandNet(STORED / "band_net_v1.npz").part(part).weights(x), x.square().sin()
    shrunk = shrink(weights, Message(noisy, torch.full_like(x[:, :1, :1], 0.1)), (x / 9).cos(), noisy / 2, no_excess(x))
    assert (shrunk.frames.std().item(), shrunk.alpha.item()) == pytest.approx((spread, alpha), abs=1e-5)


def test_the_stored_version_2_annealing_opens_and_means_the_same():
    x = torch.arange(120.0, dtype=torch.float64).view(1, 10, 12)
    (weights, table), noisy = BandNet(STORED / "band_net_v2.npz").annealing.ready(x), x.square().sin()
    kinds = {"alone": 0, "next_frame": 0, "next_clip": 1, "framewise": 0, "local": 1, "colour": 1, "clipped": 0}
    features = schedule.features(schedule.Situation(30, 0.2, **kinds), 11, denoised=True, on_trial=False)
    *numbers, biases = schedule.blends(table, features)
    shares, factors = [0.0395, 0.9468, 0.8946, 0.8568, 0.785, 0.3454, 0.6935], [0.6862, 1.0746, 0.4413, 0.8796, 0.4839]
    logits = [-1.364, 0.7812, -1.7689, 1.8348, 0.6462]
    assert torch.stack(numbers).tolist() == pytest.approx([*shares, *factors, *logits], abs=1e-4)
    observed = Message(noisy, torch.full_like(x[:, :1, :1], 0.1))
    shrunk = shrink(weights.shifted(biases), observed, (x / 9).cos(), noisy / 2, no_excess(x))
    assert shrunk.frames.std().item() == pytest.approx(0.40743, abs=1e-5)
