import importlib.util
import os
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from unittest import mock

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch._support import libraries
from dtmp_torch.training.videos import GeneratedVideo

# A machine with a GPU may have little else. There a test skips if it needs what is missing, and its neighbours run.
if importlib.util.find_spec("hypothesis") is None:
    skip = pytest.mark.skip(reason="hypothesis is not installed")
    decorators = {f"{name}.return_value": skip for name in ("given", "example", "settings")}
    sys.modules["hypothesis"] = mock.MagicMock(__spec__=ModuleSpec("hypothesis", None), **decorators)
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads it as it is imported

NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")


@pytest.fixture(autouse=True, scope="session")
def skip_without_a_library():
    need = libraries.need

    def need_or_skip(name):
        if importlib.util.find_spec(name) is None:
            pytest.skip(f"{name} is not installed")
        return need(name)

    with mock.patch.object(libraries, "need", need_or_skip):
        yield


@pytest.fixture(
    params=[pytest.param("cpu", marks=pytest.mark.on_cpu), pytest.param("cuda", marks=[pytest.mark.on_cuda, NO_GPU])]
)
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session")
def scene():
    """24 frames of 64×80, and where they show an object."""
    frames, masks = GeneratedVideo((64, 80), objects=2).clip(72)
    return frames[::3].contiguous(), masks[::3].contiguous()


@pytest.fixture(scope="session")
def measured(scene):
    """The scene's frames, an operator at rate 0.2, and its measurements."""
    op = dtmp.FrameDCT((64, 80), rate=0.2)
    return scene[0], op, op.A(scene[0])


@pytest.fixture
def data():
    """Finds a real clip, picture or checkpoint by name under $DTMP_DATA, or skips the test."""

    def find(name):
        root = os.environ.get("DTMP_DATA")
        found = sorted(Path(root).rglob(name)) if root else []
        if not found:
            pytest.skip(f"set DTMP_DATA to a folder that holds {name}")
        return found[0]

    return find
