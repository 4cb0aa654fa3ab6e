"""The stages that compare a device's results with the CPU's."""

import functools
import itertools
import platform
from collections.abc import Callable

import torch
from torch import Tensor, nn

import dtmp_torch as dtmp
from dtmp_torch._support import tensors
from dtmp_torch.bench.timing import device_name, header, row, timed
from dtmp_torch.denoisers.unet import convolution
from dtmp_torch.gpu_check.failures import SKIPPED, attempt, fail
from dtmp_torch.kernels.gpu import choice
from dtmp_torch.online import OnlineSeparator  # which brings every trial
from dtmp_torch.training.videos import GeneratedVideo

MOST_DECIBELS = 0.05
MOST_MASK = 0.005  # of its pixels
MOST_GRADIENT = 0.02  # of its norm
_SHAPE, _WARM_UP, _RATE = (61, 83), 16, 0.2  # odd sides leave part of a kernel's last block idle

Separate = Callable[[Tensor], tuple[Tensor, Tensor]]  # from a video to the estimates of its last frames, and masks


def trials(device: torch.device) -> None:
    """The machine, and the trial of each group of kernels."""
    print(f"- {device}: {device_name(device)}")
    if device.type == "cuda":
        print("- sm_{}{}, CUDA {}".format(*torch.cuda.get_device_capability(device), torch.version.cuda))
    triton = ".".join(map(str, choice.triton_version()))
    print(f"- dtmp_torch {dtmp.__version__}, torch {torch.__version__}, Triton {triton or 'absent'}")
    print(f"- Python {platform.python_version()} on {platform.system()}\n")
    if device.type == "cpu" and not tensors.EMULATES_GPU:
        print(f"{SKIPPED}: a rehearsal of the kernels needs Triton 3.4 or later, for its interpreter")
        return
    print(header("Kernels of", "Run on"))
    for trial in choice.TRIALS:
        passed = trial.serves(torch.ones(1, device=device))
        print(row([trial.name, ("Triton's interpreter" if tensors.EMULATES_GPU else "Triton") if passed else "torch"]))
        if not passed:
            fail(f"the kernels of {trial.name} fell back: {trial.faults.get(device) or choice.obstacle(device)}")


def _compare(name: str, separate: Separate, video: Tensor, device: torch.device) -> None:
    """The reference is in float64 on the CPU, where no kernel runs."""
    with attempt(name):
        found, expected = separate(video.to(device)), separate(video.double())
        scores = [dtmp.psnr(frames.cpu().float(), video[-len(frames) :]) for frames, _ in (found, expected)]
        differing = float((found[1].cpu() != expected[1]).float().mean())
        print(row([name, *(f"{score:.3f}" for score in scores), f"{differing:.3%}"]))
        if not abs(scores[0] - scores[1]) <= MOST_DECIBELS:
            fail(f"{name} is {scores[0] - scores[1]:+.3f} dB from the CPU")
        if differing > MOST_MASK:
            fail(f"{name} differs from the CPU in {differing:.2%} of the mask")


def _begin_table() -> None:
    print(f"The limits are {MOST_DECIBELS} dB, and {MOST_MASK:.1%} of the mask's pixels.\n")
    print(header("Case", "dB", "dB on the CPU, in float64", "Mask that differs"))


def _streamed(video: Tensor, method: str = "fast", graph: bool = False) -> tuple[Tensor, Tensor]:
    op = dtmp.FrameDCT(video.shape[1:], _RATE)
    y, stream = op.A(video), OnlineSeparator(op, method, graph=graph and video.is_cuda)
    first = len(video) * 2 // 3
    stream.warm_up(y[:first])
    results = [stream.step(each) for each in y[first:]]
    return torch.stack([each.frames for each in results]), torch.stack([each.mask for each in results])


def streams(device: torch.device, graph: bool = False) -> None:
    """Streams of "fast". TF32 would show in the faint one. The interpreter takes seconds a step, and has less to do."""
    grey = GeneratedVideo(_SHAPE).clip(3 if tensors.EMULATES_GPU else _WARM_UP * 3 // 2)[0]
    videos = {"grey": grey, "colour": torch.stack([grey, grey.square(), 1 - grey], 1), "faint": 0.5 + 0.02 * grey}
    _begin_table()
    for name, video in itertools.islice(videos.items(), 1 if tensors.EMULATES_GPU else None):
        _compare(name, functools.partial(_streamed, graph=graph), video, device)


def _smoothing_dncnn() -> nn.Module:
    """DnCNN's 17 layers of 64 channels. No trained one ships, so one channel blurs, and the others add a little."""
    rng, widths = torch.Generator().manual_seed(0), [1, *[64] * 16, 1]
    layers = [convolution(*pair, 3, bias=False) for pair in itertools.pairwise(widths)]
    for layer in layers:
        layer.weight.normal_(0, (2 / layer.weight[0].numel()) ** 0.5, generator=rng)
        layer.weight[0] *= 1e-4
        layer.weight[0, 0, 1, 1] = 1
    layers[0].weight[0, 0] = torch.outer(*[torch.tensor([0.25, 0.5, 0.25])] * 2)
    stack = nn.Sequential(*[module for layer in layers for module in (layer, nn.ReLU())][:-1])
    return dtmp.denoisers.DnCNN(stack, 1, "image", (0.001, 1.0))


def _paper(video: Tensor) -> tuple[Tensor, Tensor]:
    op = dtmp.FrameDCT(video.shape[1:], _RATE)
    result = dtmp.separate(op.A(video), op, "paper", iterations=3, image_denoiser=_smoothing_dncnn().to(video))
    return result.frames, result.mask


def _snapshot(video: Tensor) -> tuple[Tensor, Tensor]:
    op = dtmp.CodedExposure((torch.rand(video.shape, generator=torch.Generator().manual_seed(0)) < 0.5).to(video))
    result = dtmp.separate(op.A(video), op)
    return result.frames, result.mask


def _subtracted(video: Tensor) -> tuple[Tensor, Tensor]:
    subtractor = dtmp.Subtractor()
    masks = torch.stack([subtractor.apply(frame) for frame in video])
    return subtractor.background()[None], masks


def _gradient(video: Tensor) -> Tensor:
    op = dtmp.FrameDCT(video.shape[1:], _RATE)
    with torch.enable_grad():
        y = op.A(video).requires_grad_()
        return torch.autograd.grad((dtmp.separate(y, op, iterations=3).frames - video).square().sum(), y)[0]


def other_uses(device: torch.device) -> None:
    """The other methods, another operator, whole frames, and a gradient."""
    video = GeneratedVideo(_SHAPE).clip(_WARM_UP)[0]
    _begin_table()
    _compare('"best"', functools.partial(_streamed, method="best"), video[:9], device)
    _compare('"paper" with an untrained DnCNN', _paper, video[:3], device)
    _compare("a snapshot of 8 frames", _snapshot, video[:8], device)
    _compare("`Subtractor`'s background", _subtracted, video, device)
    with attempt("a backward pass"):
        found, seconds = timed(lambda: _gradient(video[:4].to(device)), device)
        expected = _gradient(video[:4].double())
        error = float((found.cpu() - expected).norm() / expected.norm())
        print(f"\nA backward pass took {seconds:.2f} s with its solve. The gradient is {error:.3%} from the CPU's.")
        if not error <= MOST_GRADIENT:
            fail(f"the gradient is more than {MOST_GRADIENT:.0%} from the CPU's")
