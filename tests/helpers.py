import contextlib
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch._support import tensors
from dtmp_torch.kernels.cpu import library
from dtmp_torch.kernels.gpu import choice

ROOT = Path(__file__).parents[1]
STORED = ROOT / "tests" / "data"


def randn(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def rand(*shape, seed=0, dtype=torch.float32):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def triton_or_skip():
    """Triton, if it is one that the package uses."""
    return pytest.importorskip("triton", minversion="{}.{}".format(*choice.OLDEST_TRITON))


def stream_through(video, warm_up, rate=0.2, **settings):
    """Measure and stream a clip, and return the results of its steps."""
    op = dtmp.FrameDCT(video.shape[1:], rate)
    y = op.A(video)
    stream = dtmp.OnlineSeparator(op, **settings)
    if warm_up:
        stream.warm_up(y[:warm_up])
    return [stream.step(row) for row in y[warm_up:]]


def stacked(results, field="frames"):
    return torch.stack([getattr(result, field) for result in results])


def exact_divergence(function, x):
    """The mean of the Jacobian's diagonal, from autograd."""
    return torch.autograd.functional.jacobian(function, x).reshape(x.numel(), -1).diagonal().mean().item()


def encode(path, frames, codec="ffv1", pix_fmt="gray", source="gray", prepare=None, **options):
    av = pytest.importorskip("av")
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, rate=25, options=options)
        (stream.height, stream.width), stream.pix_fmt = frames[0].shape[:2], pix_fmt
        if prepare:
            prepare(stream)
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(frame), source)))
        container.mux(stream.encode())
    return path


@contextlib.contextmanager
def seeded():
    """Fix torch's global generator, for building other libraries' modules."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def run_apart(program, *arguments, **environment):
    """What a program prints in a process of its own, which must end well."""
    line = [sys.executable, "-c", program, *map(str, arguments)]
    done = subprocess.run(line, env=os.environ | environment, cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def references():
    """Turn the kernels off."""
    return mock.patch.object(library, "current", lambda: None)


@contextlib.contextmanager
def gpu_branches():
    """Run on the CPU what a GPU runs: the references, and no branch on a tensor's values."""
    with references(), mock.patch.object(tensors, "CHEAP_TO_ASK", ()):
        yield


def fields_of(result):
    """Every tensor of a result."""
    pictures = result.frames, result.background, result.foreground, result.mask, result.probability, result.fit
    return [x for x in (*pictures, *(x for record in result.history for x in record)) if x is not None]
