"""The library goes on if torch drops a private part that it uses."""

import contextlib
import re

import pytest
import torch
from torch import nn
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

import dtmp_torch as dtmp
from dtmp_torch import kernels
from dtmp_torch._support import modules, private
from tests.helpers import ROOT, rand, seeded

OP, X = dtmp.FrameDCT((7, 11), 0.5), rand(3, 7, 11)


@pytest.fixture(params=["private", "fallback"])
def either(request, monkeypatch):
    fallbacks = dict.fromkeys(("_dispatch_mode", "_KNOWS_LEVEL", "outside_functorch", "_outside_fake_mode")) | {
        "_dispatch_modes": private._makes_odd_tensors,  # noqa: SLF001
        "in_functorch": private._inside_functorch,  # noqa: SLF001
        "_jit_tracing": torch.jit.is_tracing,
    }
    for name, fallback in fallbacks.items() if request.param == "fallback" else ():
        monkeypatch.setattr(private, name, fallback)


def test_what_intercepts_operations_is_noticed(either):
    seen = []

    def note(x):
        seen.append((private.is_intercepted(), private.in_fake_mode()))
        return x.sum()

    for context in (contextlib.nullcontext(), forward_ad.dual_level(), FakeTensorMode(allow_non_fake_inputs=True)):
        with context:
            note(X)
    torch.vmap(note)(X), torch.func.grad(note)(X)
    assert seen == [(False, False), (True, False), (True, True), (True, False), (True, False)]


def test_transforms_and_solves_work(either):
    y, before = torch.func.jvp(OP.A, (X,), (X,))[1], kernels.path(X)
    torch.testing.assert_close([y, torch.vmap(OP.A)(X[None])[0]], [OP.A(X)] * 2)
    torch.testing.assert_close(torch.func.grad(lambda x: OP.A(x).square().sum() / 2)(X), OP.A_adjoint(y))
    torch.testing.assert_close(OP.A(dtmp.separate(y, OP, noise_std=0).frames), y)
    assert kernels.path(X) == before


def test_a_module_is_moved_even_if_torch_keeps_its_parts_elsewhere(monkeypatch):
    monkeypatch.setattr(modules, "_PARTS", frozenset(["_gone"]))
    with seeded():
        net = nn.Linear(11, 2)
    modules.borrowed(net, X.double())(X.double()).sum().backward()
    torch.testing.assert_close(net.weight.grad[0], X.sum((0, 1)))


def test_an_unknown_version_never_matches():
    class Bare:
        is_inference = bool

    assert private.version_of(Bare()) != private.version_of(Bare())


def test_no_other_file_reaches_into_torch():
    files = [
        path
        for path in (ROOT / "dtmp_torch").rglob("*.py")
        if re.search(r"\btorch(\.\w+)*\._[a-zA-Z]", path.read_text("utf-8"))
    ]
    assert files == [ROOT / "dtmp_torch/_support/private.py"]
