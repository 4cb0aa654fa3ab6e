import copy
import dataclasses
import types

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch import denoisers as D, methods as M
from dtmp_torch.methods import Fast, Paper
from dtmp_torch.training import objectives
from dtmp_torch.training.trainer import Trainer
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import rand, randn

CLIP = GeneratedVideo((8, 12)).clip(4)[0].double()
OP = dtmp.FrameDCT((8, 12), 0.5)


@pytest.mark.parametrize(
    "denoiser", [D.SlidingDCT(), D.Wavelet(), D.BestRank(), D.SoftSVT(), D.SmallNet()], ids=lambda d: type(d).__name__
)
def test_gradcheck_of_the_smooth_denoisers(denoiser):
    x, sigma = rand(1, 3, 6, 7, dtype=torch.float64), torch.tensor([0.1], dtype=torch.float64)
    assert torch.autograd.gradcheck(denoiser, (x.requires_grad_(), sigma.requires_grad_()), fast_mode=True)


def still(first, second):
    """No gradient passes through optical flow, so a check needs one that its input does not change."""
    return first.new_full((len(first), 2, *first.shape[-2:]), 0.3)


def soften(x, sigma):
    return x.lerp(x.mean(2, keepdim=True), 0.5)


METHODS = {
    "fast": Fast(),
    "rank 2": Fast(rank=2),
    "video": Fast(video_denoiser=soften),
    "best": M.Best(flow=still),
    "paper": Paper(image_denoiser=D.SlidingDCT(), flow=still),
    "custom": M.Custom(lambda noisy, _: dtmp.turbo.denoise(D.Wavelet(), noisy).estimate),
    "tmp": M.TMP(),
    "sparcs": M.SpaRCS(),
    "corpca": M.CORPCA(),
    "corpca-of": M.CORPCAOF(flow=still),
}
OPERATORS = {
    "FrameDCT": OP,
    "FrameHadamard": dtmp.FrameHadamard((8, 12), 0.5),
    "VideoDCT": dtmp.VideoDCT((4, 8, 12), 0.5),
    "DenseOperator": dtmp.DenseOperator(randn(4, 48, 96), (8, 12)),
    "CodedExposure": dtmp.CodedExposure(rand(2, 8, 12), calibrate=False),
    "a user's": types.SimpleNamespace(A=lambda x: 2 * OP.A(x), A_adjoint=lambda y: 2 * OP.A_adjoint(y)),
}


def check_solve(op, method):
    def solve(y):
        result = dtmp.separate(y, op, method, iterations=3, tolerance=0)
        return result.frames, result.background, result.foreground

    return torch.autograd.gradcheck(solve, op.A(CLIP).requires_grad_(), eps=1e-7, atol=1e-4, fast_mode=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if "offline" in method.modes])
def test_gradcheck_of_each_method(name):
    assert check_solve(OP, METHODS[name])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dtmp_torch.FitWarning")
@pytest.mark.parametrize("name", OPERATORS)
def test_gradcheck_of_each_operator(name):
    op = OPERATORS[name]
    assert torch.autograd.gradcheck(op.A, CLIP.clone().requires_grad_(), fast_mode=True)
    assert torch.autograd.gradcheck(op.A_adjoint, op.A(CLIP).requires_grad_(), fast_mode=True)
    assert check_solve(op, M.Best(flow=still, rank=1) if name == "CodedExposure" else Fast())


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_gradcheck_through_the_probe_to_a_denoisers_parameter(method):
    def solve(share):
        def denoiser(x, sigma):
            return x.lerp(torch.nn.functional.avg_pool2d(x, 5, 1, 2, count_include_pad=False), share)

        return dtmp.separate(OP.A(CLIP), OP, method, iterations=3, tolerance=0, image_denoiser=denoiser).frames

    assert torch.autograd.gradcheck(solve, torch.tensor(0.9, dtype=torch.float64).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if "online" in method.modes])
def test_gradcheck_of_each_methods_step(name):
    stream = dtmp.OnlineSeparator(OP, METHODS[name], iterations=2, tolerance=0)
    stream.warm_up(OP.A(CLIP[:3]))
    y = OP.A(CLIP[3], start=3).requires_grad_()
    assert torch.autograd.gradcheck(lambda y: copy.copy(stream).step(y).frames, y, eps=1e-7, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("method", [Fast(rank=3), Paper(image_denoiser=D.SmallNet())], ids=["fast", "paper"])
@pytest.mark.parametrize("level", [0.0, 1.0])
def test_gradients_are_finite_at_zero_singular_values(method, level):
    y = OP.A(level * CLIP[:1].expand(4, -1, -1).float()).requires_grad_()
    result = dtmp.separate(y, OP, method)
    (result.frames + result.background + result.foreground).sum().backward()
    assert y.grad.isfinite().all()


@pytest.mark.parametrize("method", ["fast", "best"])
@pytest.mark.parametrize("exposed", [(0, 0, 0, 0, 0), (1, 1, 0, 0, 1), (0, 0, 1, 1, 0), (0, 0, 0, 1, 1)], ids=str)
def test_gradients_are_finite_on_black(method, exposed):
    op = dtmp.FrameDCT((24, 32), 0.3)
    y = op.A(GeneratedVideo((24, 32)).clip(5)[0] * torch.tensor(exposed).view(-1, 1, 1)).requires_grad_()
    stream = dtmp.OnlineSeparator(op, dataclasses.replace(dtmp.methods.BY_NAME[method](), iterations=7))
    results = [stream.warm_up(y[:3]), stream.step(y[3]), stream.step(y[4])]
    sum((r.frames + r.background + r.foreground + r.probability).sum() for r in results).backward()
    assert y.grad.isfinite().all()
    assert y.grad.abs().sum(1).min() > 0


def test_inference_builds_no_graph_and_training_keeps_little(measured):
    _, op, y = measured

    def kept_bytes(iterations, net):
        storages = {}

        def keep(x):
            storages[x.untyped_storage().data_ptr()] = x.untyped_storage().nbytes()
            return x

        with torch.autograd.graph.saved_tensors_hooks(keep, lambda x: x):
            dtmp.separate(y, op, image_denoiser=net, iterations=iterations, tolerance=0)
        return sum(storages.values())

    assert kept_bytes(5, D.SmallNet()) == 0
    net = D.SmallNet().requires_grad_()
    assert kept_bytes(12, net) < 1.2 * kept_bytes(6, net)


@pytest.mark.slow
def test_fine_tuning_through_the_solver_helps_on_unseen_frames():
    stripes = 0.12 * (torch.arange(32) % 3 == 0) * (randn(4, 4).repeat_interleave(8, 0).repeat_interleave(8, 1) > 0)
    video = GeneratedVideo((32, 32), objects=1).clip(24)[0] + stripes
    net, op = D.SmallNet(), dtmp.FrameDCT((32, 32), 0.2, seed=99)
    method = Fast(image_denoiser=net, iterations=4, tolerance=0)

    def unseen():
        return dtmp.psnr(dtmp.separate(op.A(video[12:]), op, method).frames, video[12:])

    before, trainer = unseen(), Trainer(net, objectives.recovery(method, video[:12], 0.2), 25, 0.003, 0)
    for _ in range(25):
        trainer.step()
    assert unseen() > before + 0.2
