"""The private parts of torch that we use do what we take them to."""

import contextlib
import re

import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

import dtmp_torch as dtmp
from dtmp_torch import kernels
from dtmp_torch._support import private
from tests.helpers import ROOT, rand

OP, X = dtmp.FrameDCT((7, 11), 0.5), rand(3, 7, 11)


def test_what_intercepts_operations_is_noticed():
    seen = []

    def note(x):
        seen.append((private.is_intercepted(), private.in_fake_mode()))
        return x.sum()

    for context in (contextlib.nullcontext(), forward_ad.dual_level(), FakeTensorMode(allow_non_fake_inputs=True)):
        with context:
            note(X)
    torch.vmap(note)(X), torch.func.grad(note)(X)
    assert seen == [(False, False), (True, False), (True, True), (True, False), (True, False)]


def test_transforms_and_solves_work():
    y, before = torch.func.jvp(OP.A, (X,), (X,))[1], kernels.path(X)
    torch.testing.assert_close([y, torch.vmap(OP.A)(X[None])[0]], [OP.A(X)] * 2)
    torch.testing.assert_close(torch.func.grad(lambda x: OP.A(x).square().sum() / 2)(X), OP.A_adjoint(y))
    torch.testing.assert_close(OP.A(dtmp.separate(y, OP, noise_std=0).frames), y)
    assert kernels.path(X) == before


def test_no_other_file_reaches_into_torch():
    files = [
        path
        for path in (ROOT / "dtmp_torch").rglob("*.py")
        if re.search(r"\btorch(\.\w+)*\._[a-zA-Z]", path.read_text("utf-8"))
    ]
    assert files == [ROOT / "dtmp_torch/_support/private.py"]
