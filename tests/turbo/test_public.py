"""`dtmp.turbo`, and methods that are made from one function."""

import json
import re

import pytest
import torch
from hypothesis import given, strategies as st

import dtmp_torch as dtmp
from dtmp_torch import turbo
from dtmp_torch.cli import main
from dtmp_torch.turbo import Belief, Message
from tests.helpers import ROOT, encode, gpu_branches, rand, randn, stacked

DCT = dtmp.denoisers.SlidingDCT()


def simple_change(noisy, context):
    base = noisy.mean.mean(-3, keepdim=True) if context.previous is None else context.previous
    base = turbo.denoise(DCT, Message(base, noisy.variance[..., :1, :, :] / 16)).estimate
    return base + turbo.denoise(DCT, noisy._replace(mean=noisy.mean - base)).estimate


@given(*[st.floats(0.01, 10)] * 2)
def test_messages_combine_as_gaussians_do(first, second):
    a, b = (
        Message(randn(2, 3, 4, seed=i).double(), torch.full((1, 1, 1), v).double())
        for i, v in enumerate((first, second))
    )
    precision = 1 / a.variance + 1 / b.variance
    torch.testing.assert_close(tuple(a * b), ((a.mean / a.variance + b.mean / b.variance) / precision, 1 / precision))
    torch.testing.assert_close(tuple(a - b), (a.mean - b.mean, a.variance + b.variance))
    torch.testing.assert_close(tuple(a + b), (a.mean + b.mean, a.variance + b.variance))


def test_an_extrinsic_error_is_uncorrelated_and_as_large_as_it_says():
    """The denoiser is the optimal one for spikes of unit variance in a tenth of the places."""
    truth, noise = randn(2, 200, 200) * (rand(2, 200, 200) < 0.1), 0.2 * randn(2, 200, 200, seed=1)

    def posterior_mean(x, sigma):
        v = sigma.view(-1, 1, 1, 1) ** 2
        return x / (1 + v) * (x.square() / (2 * v * (1 + v)) - (9 * ((1 + v) / v).sqrt()).log()).sigmoid()

    mean, variance = turbo.extrinsic(posterior_mean, Message(truth + noise, torch.full((2, 1, 1), 0.04)))
    assert abs(torch.cosine_similarity((mean - truth).flatten(), noise.flatten(), 0)) < 0.03
    assert float(variance.mean()) == pytest.approx(float((mean - truth).square().mean()), rel=0.1)


@pytest.mark.parametrize(
    "op", [dtmp.FrameDCT((32, 32), 0.3), dtmp.DenseOperator(randn(4, 300, 1024), (32, 32))], ids=repr
)
def test_the_linear_step_has_the_noise_that_it_states(op):
    truth = randn(4, 32, 32, seed=5)
    mean, variance = turbo.bind(op.A(truth), op).linear_step(truth + 0.1 * randn(4, 32, 32, seed=6))
    assert float(variance.mean()) == pytest.approx(float((mean - truth).square().mean()), rel=0.1)


def test_state_evolution_predicts_the_loop(measured):
    video, op, y = measured
    real, simulated = (turbo.solve(simple_change, c).frames for c in (turbo.bind(y, op), turbo.simulate(video, 0.2)))
    assert 27 < dtmp.psnr(real, video) == pytest.approx(dtmp.psnr(simulated, video), abs=0.7)
    assert dtmp.predict(video, 0.2, simple_change).psnr == pytest.approx(dtmp.psnr(real, video), abs=0.7)


def test_the_page_builds_algorithm_1_from_public_names(scene, tmp_path, monkeypatch):
    code = re.findall(r"```python\n(.*?)```", (ROOT / "docs/turbo.md").read_text("utf-8"), re.DOTALL)[-1]
    assert len(code.splitlines()) <= 40
    for module, names in re.findall(r"from dtmp_torch\.(\S+) import (.*)", code):
        assert set(names.split(", ")) <= set(getattr(dtmp, module).__all__)
    monkeypatch.chdir(tmp_path)
    encode("clip.avi", (scene[0][:16] * 255).round().byte().numpy())
    exec(code, page := {})
    video, op, own = page["video"], page["op"], page["result"]
    paper = dtmp.separate(op.A(video), op, "paper")
    assert dtmp.psnr(own.frames, video) == pytest.approx(dtmp.psnr(paper.frames, video), abs=0.1)
    assert dtmp.psnr(own.background, paper.background) > 50


def test_a_function_streams_with_our_masks_and_resumes(scene, measured, tmp_path):
    (video, masks), (_, op, y) = scene, measured
    stream, resumed = (dtmp.OnlineSeparator(op, simple_change) for _ in range(2))
    stream.warm_up(y[:18])
    stream.save(tmp_path / "state.npz")
    resumed.load(tmp_path / "state.npz")
    results = [stream.step(row) for row in y[18:]]
    assert dtmp.psnr(stacked(results), video[18:]) > 27
    found = stacked(results, "mask")
    assert (found & masks[18:]).sum() > 0.6 * (found | masks[18:]).sum()
    assert torch.equal(resumed.step(y[18]).frames, results[0].frames)


@pytest.mark.parametrize("branches", [torch.no_grad, gpu_branches])
@pytest.mark.slow
def test_each_camera_of_a_colour_batch_gets_its_own_result_whatever_the_memory(scene, branches):
    def counting(noisy, context):
        done = context.memory or {"count": torch.zeros(7)}
        return Belief(simple_change(noisy, context), memory={"count": done["count"] + 1})

    clip = scene[0][:6, None, :32, :32] * torch.tensor([1, 0.8, 0.6]).view(3, 1, 1)
    clips, op = torch.stack([clip, clip[:1].expand_as(clip)]).double(), dtmp.FrameDCT((3, 32, 32), 0.3)
    with branches():
        together = dtmp.separate(op.A(clips), op, counting, tolerance=0.2).frames
    for frames, each in zip(together, clips, strict=True):
        torch.testing.assert_close(frames, dtmp.separate(op.A(each), op, counting, tolerance=0.2).frames)


def test_a_priors_own_alpha_and_background_are_used_and_its_edits_stay_its_own(measured):
    (video, op, y), calls = measured, []

    def prior(noisy, context):
        calls.append(context.memory)
        estimate, alpha = turbo.denoise(DCT, noisy)
        for each in filter(torch.is_tensor, (*noisy, context.previous, context.background)):
            each.zero_()
        return Belief(estimate, video[:1], alpha, len(calls))

    stream = dtmp.OnlineSeparator(op, dtmp.methods.Custom(prior, iterations=4, tolerance=0))
    clip = stream.warm_up(y[:4])
    assert calls == [None, 1, 2, 3]
    frame = stream.step(y[4])
    assert torch.equal(clip.background[3], video[0])
    assert torch.equal(frame.background, video[0])
    assert dtmp.psnr(frame.frames, video[4]) > 24


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda noisy, _: None, "prior <lambda> returned a NoneType"),
        (lambda noisy, _: noisy.mean[0], r"returned shape \(64, 80\)"),
        (lambda noisy, _: noisy.mean / 0, "NaN or infinity"),
        (lambda noisy, _: Belief(noisy.mean, alpha=torch.ones(5)), "alpha of the prior"),
        (lambda noisy, _: Belief(noisy.mean, noisy.mean[..., :3]), "background of the prior"),
        (lambda noisy, _: turbo.extrinsic(DCT, noisy.mean), "must be a turbo.Message"),
        (dtmp.methods.Fast, "unknown method"),
    ],
)
def test_a_wrong_answer_is_named(measured, prior, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        dtmp.separate(measured[2][:2], measured[1], prior)


def test_the_command_line_takes_a_prior_and_a_video_denoiser(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    encode("clip.avi", (scene[0][:8] * 255).round().byte().numpy())
    (tmp_path / "own_parts.py").write_text(
        "import dtmp_torch as dtmp\nseen = []\n"
        "def prior(noisy, context): return dtmp.turbo.extrinsic(dtmp.denoisers.SlidingDCT(), noisy)\n"
        "def video(x, sigma): return seen.append(x.shape) or x\n"
    )
    for name, flags in {"a": "--method own_parts:prior", "b": "--video-denoiser own_parts:video"}.items():
        assert not main(f"run clip.avi --rate 0.3 --online --warm-up 4 -o {name} {flags}".split())
        assert json.loads((tmp_path / name / "figures.json").read_text("utf-8"))["psnr"] > 25
    assert __import__("own_parts").seen[-1] == (1, 1, 5, 64, 80)
