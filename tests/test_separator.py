"""The solver as a module, and the batches that training needs."""

import copy
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import ROOT, rand, randn
from tests.test_distributed import LOOPBACK

CLIPS = torch.stack([GeneratedVideo((16, 20), seed).clip(8)[0] for seed in range(2)]).double()
COLOUR = CLIPS[:, :, None] * torch.tensor([1, 0.7, 0.5]).view(3, 1, 1)
MASKS = (rand(4, 16, 20) > 0.5).double()
OPERATORS = {
    "a matrix a frame": lambda: dtmp.DenseOperator(randn(8, 100, 320), (16, 20)),
    "one matrix": lambda: dtmp.DenseOperator(randn(100, 320), (16, 20)),
    "a clip's matrix": lambda: dtmp.DenseOperator(randn(400, 2560), (8, 16, 20)),
    "masks": lambda: dtmp.CodedExposure(MASKS, calibrate=False),
    "a sensor": lambda: dtmp.CodedExposure(MASKS, calibrate=False, photons=1e4, saturation=2),
    "a mosaic": lambda: dtmp.CodedExposure(MASKS, calibrate=False, bayer="RGGB"),
}


@pytest.mark.filterwarnings("ignore::dtmp_torch.FitWarning")
@pytest.mark.parametrize("name", OPERATORS)
def test_each_clip_of_a_batch_gets_what_it_would_alone(name):
    op, clips = OPERATORS[name](), COLOUR if name == "a mosaic" else CLIPS
    y = op.A(clips)
    together = dtmp.separate(y, op, iterations=5)
    for i, clip in enumerate(clips):
        torch.testing.assert_close((y[i], op.A_adjoint(y)[i]), (op.A(clip), op.A_adjoint(y[i])))
        alone = dtmp.separate(y[i], op, iterations=5)
        for field in ("frames", "background", "probability", "fit", "status"):
            torch.testing.assert_close(getattr(together, field)[i], getattr(alone, field), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", ["a matrix a frame", "masks"])
def test_a_batch_streams_and_keeps_its_cameras(name):
    op = OPERATORS[name]()

    def streamed(y):
        stream = dtmp.OnlineSeparator(op)
        first, last = (y[..., :1, :, :], y[..., 1:, :, :]) if name == "masks" else (y[..., :7, :], y[..., 7, :])
        stream.warm_up(first)
        return stream, last, copy.copy(stream).step(last).frames

    stream, last, together = streamed(op.A(CLIPS))
    torch.testing.assert_close(together[1], streamed(op.A(CLIPS[1]))[2], atol=1e-5, rtol=0)
    with pytest.raises(ValueError, match="cameras"):
        stream.step(last[:1])


def test_a_flash_in_one_clip_of_a_batch_is_found_there():
    clips = torch.stack([GeneratedVideo((64, 64), seed).clip(4)[0] for seed in range(2)])
    clips[1, 2] *= 2
    op = dtmp.CodedExposure(rand(4, 64, 64) > 0.5)
    with pytest.warns(dtmp.FitWarning, match="not equally bright"):
        frames = dtmp.separate(op.A(clips), op).frames
    torch.testing.assert_close(frames.mean((2, 3)), clips.mean((2, 3)), rtol=0.1, atol=0)


def model(learns=True):
    masks = nn.Parameter(MASKS.float()) if learns else MASKS.float()
    net = dtmp.denoisers.SmallNet().requires_grad_()
    return dtmp.Separator(dtmp.CodedExposure(masks, calibrate=False), image_denoiser=net, iterations=3)


def test_it_is_separate_and_every_parameter_learns():
    separator, clips = model(), CLIPS.float()
    frames = separator(y := separator.op.A(clips)).frames
    plain = dtmp.CodedExposure(MASKS, calibrate=False)
    expected = dtmp.separate(y.detach(), plain, image_denoiser=dtmp.denoisers.SmallNet(), iterations=3).frames
    assert dtmp.psnr(frames.detach(), expected) > 60
    (frames - clips).square().mean().backward()
    assert {name.split(".")[0] for name, _ in separator.named_parameters()} == {"masks", "image_denoiser"}
    assert all(weight.grad.abs().max() > 0 for weight in separator.parameters())


@pytest.mark.parametrize("learns", [False, True])
def test_what_it_owns_is_loaded_moved_and_copied(learns):
    separator, other = model(learns), model(learns)
    with torch.no_grad():
        other.masks.copy_(1 - other.masks)
        other.image_denoiser.body.tail.weight.mul_(0.5)
        twin = copy.deepcopy(separator)
        twin.load_state_dict(other.state_dict())
        y = other.double().op.A(CLIPS)
        assert torch.equal(twin.double()(y).frames, other(y).frames)
    assert twin.op.masks.dtype == torch.float64
    assert torch.equal(separator.op.masks, MASKS.float())
    assert not twin.eval().image_denoiser.training
    assert twin.train().image_denoiser.training


def test_a_loaded_matrix_is_the_one_that_is_solved_with():
    separator, other = (dtmp.Separator(dtmp.DenseOperator(randn(8, 100, 320, seed=s), (16, 20))) for s in range(2))
    separator(separator.op.A(CLIPS))
    separator.load_state_dict(other.state_dict())
    assert torch.equal(separator(y := other.op.A(CLIPS)).frames, other(y).frames)


def test_parametrised_patterns_are_used():
    separator = model()
    parametrize.register_parametrization(separator, "masks", nn.Sigmoid())
    assert torch.equal(separator.op.masks, MASKS.float().sigmoid())


WORKER = """
import sys, torch, torch.distributed as dist, dtmp_torch as dtmp
import torch.distributed.nn  # imported later, it would keep the group's threads, which can abort a process as it exits
from tests.test_separator import CLIPS
rank, folder = int(sys.argv[1]), sys.argv[2]
dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
op, parts = dtmp.FrameDCT((16, 20), 0.4), {"prior": dtmp.priors.BandNet(), "image_denoiser": dtmp.denoisers.SmallNet()}
separator = dtmp.Separator(op, iterations=4, **parts).requires_grad_()

def gradient(model, clips):
    separator.zero_grad()
    (model(op.A(clips)).frames - clips).square().mean().backward()
    return torch.cat([weight.grad.flatten() for weight in separator.parameters()])

whole = gradient(separator, CLIPS.float())
parallel = torch.nn.parallel.DistributedDataParallel(separator)
for _ in range(2):
    assert (gradient(parallel, CLIPS[rank, None].float()) - whole).norm() < 0.01 * whole.norm()
del parallel  # which keeps them too
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_two_processes_find_the_gradient_of_the_whole_batch(tmp_path):
    lines = [[sys.executable, "-c", WORKER, str(rank), tmp_path] for rank in range(2)]
    workers = [subprocess.Popen(line, env=LOOPBACK, cwd=ROOT, stderr=subprocess.PIPE, text=True) for line in lines]
    try:
        errors = [worker.communicate(timeout=200)[1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0], errors
