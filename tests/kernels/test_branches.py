"""A function that is recorded, or run under guesses, gives what a plain call does, whichever way it branches."""

import pytest
import torch
from hypothesis import given, strategies as st

from dtmp_torch._support.tensors import constant
from dtmp_torch.kernels import branches, filters
from dtmp_torch.kernels.cpu.tape import Tape
from tests.helpers import randn

REST = torch.zeros(6, 8)


def branching(x, y):
    """With views, writes in place, a conjugate, a constant, a kernel, a loop, and an input among its outputs."""
    z = filters.blur(x.mT[1:].mT) if branches.holds("large", x.sum() > 0) else x[:, 1:] + REST[:, 1:]
    while branches.holds("wide", z.abs() > 1):
        z = z / 2
    if branches.may_hold("negative", y < 0):
        y = y.abs()
    z[0].add_(y[0, 0])
    spectrum = torch.fft.rfft(z)
    return (z.mT, (spectrum * spectrum.conj()).real, x), y + 1, z.sum() > 0


INPUTS = st.lists(st.tuples(st.integers(0, 5), st.sampled_from([0.1, 1, 3]), st.booleans()), min_size=1, max_size=12)


def inputs(seed, scale, plain):
    x = scale * randn(7, 8, seed=seed)[1:]
    return (x, x.abs()) if plain else (x.mT.contiguous().mT, REST if seed % 2 else x)


@given(INPUTS)
def test_a_tape(cases):
    tape = Tape(branching)
    found = [tape(*inputs(*case)) for case in 2 * cases]
    torch.testing.assert_close(found, [branching(*inputs(*case)) for case in 2 * cases], atol=0, rtol=0)


def test_a_tape_does_not_run_python_again_and_refuses_to_read_a_real_number():
    calls = []
    tape = Tape(lambda x: calls.append(0) or 2 * x)
    assert ([int(tape(torch.tensor([k]))) for k in range(3)], calls) == ([0, 2, 4], [0])
    with pytest.raises(TypeError, match="only whole numbers"):
        Tape(lambda x: x * float(x))(torch.ones(1))


@given(INPUTS)
def test_a_speculation(cases):
    speculate = branches.Speculation()
    for case in cases:
        tries = []

        def run(guesses, first, case=case, tries=tries):
            tries.append(first)
            return branches.guessing(branching, guesses, False, *inputs(*case))

        *wanted, flag = branching(*inputs(*case))
        *found, answer = speculate(run)
        torch.testing.assert_close(found, wanted, atol=0, rtol=0)
        assert answer == flag
        tries.clear()
        speculate(run)
        assert tries == [True]  # the same path is now guessed at once


def test_a_constant_may_first_be_built_while_a_tape_records():
    table = constant(lambda size: torch.arange(size) * float(torch.ones(()) * 3))
    tape = Tape(lambda x: x + table(3))
    assert [tape(torch.ones(3)).tolist() for _ in range(2)] == [[1, 4, 7]] * 2
