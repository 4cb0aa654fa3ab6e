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


def arithmetic(a, b, c):
    """Each operation that a tape takes from torch, on operands that broadcast."""
    first, second = a > b, b.le(c)
    sums = (
        (a + b).sub(c, alpha=0.3),
        torch.rsub(a, 2, alpha=-3),
        -a * b,
        a / b,
        a.reciprocal(),
        a.addcmul(b, c, value=2),
    )
    bounds = a.relu(), a.maximum(b), a.minimum(c), a.clamp(max=b), a.clamp_min(0.2), a.clamp(-1, 1), a.hardshrink(0.4)
    curves = a.square(), a.abs().sqrt(), b.rsqrt(), c.log10(), a.lerp(b, c), a.lerp(b, 0.8), torch.zeros_like(a)
    logic = first & second, first | ~second, a == b, a != 0, a.ge(0), a < 1e39, first.any(), a.any(0), first.long()
    choices = a.where(first, c), (a * b).masked_fill(first, 3), first * c, first.float(), a.clone()
    joined = torch.cat([a, a * 2], -1), torch.stack([first, ~first]), torch.stack([b, b], -1)
    return sums, bounds, curves, logic, choices, joined, (a.sum(), a.mean(-1, keepdim=True), (a * b).mean((0, -1)))


@given(st.lists(st.sampled_from([1, 2, 5]), min_size=1, max_size=5), st.sampled_from([1, 7, 513]), st.integers(0, 999))
def test_the_arithmetic_of_a_tape_is_that_of_torch(axes, row, seed):
    rng, shape = torch.Generator().manual_seed(seed), [*axes, row]

    def operands():
        a = torch.randn(shape[::-1], generator=rng).permute(*reversed(range(len(shape))))
        b = torch.randn([n if i % 2 else 1 for i, n in enumerate(shape)], generator=rng).round()
        c = torch.rand(2 * row, generator=rng)[::2]
        a[..., -1] = a[..., -1] if seed % 3 else torch.nan
        return a if seed % 2 else a.contiguous(), b, c

    tape, cases = Tape(arithmetic), [operands() for _ in range(3)]
    found = [tape(*case) for case in (*cases, cases[0])]
    torch.testing.assert_close(found[:3], [arithmetic(*case) for case in cases], atol=1e-3, rtol=1e-5, equal_nan=True)
    torch.testing.assert_close(found[0], found[3], atol=0, rtol=0, equal_nan=True)


def test_a_constant_may_first_be_built_while_a_tape_records():
    table = constant(lambda size: torch.arange(size) * float(torch.ones(()) * 3))
    tape = Tape(lambda x: x + table(3))
    assert [tape(torch.ones(3)).tolist() for _ in range(2)] == [[1, 4, 7]] * 2
