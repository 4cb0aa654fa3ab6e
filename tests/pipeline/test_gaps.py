"""Dropped frames are interpolated in time, and every frame keeps its own number."""

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.pipeline import gaps
from tests.helpers import randn


def test_a_gap_is_filled_linearly_and_the_ends_are_held():
    values = torch.tensor([0.0, 0.8, 0.2]).view(3, 1, 1)
    solved = dtmp.Result(
        values, 2 * values, 3 * values, values > 0.5, [], values, torch.tensor([20.0, 30, 40]), torch.arange(3)
    )
    with pytest.warns(dtmp.FitWarning) as warned:
        result = gaps.fill_gaps(solved, [1, 5, 7], 9, 100, 0.45)
    wanted = torch.tensor([0, 0, 0.2, 0.4, 0.6, 0.8, 0.5, 0.2, 0.2]).view(9, 1, 1)
    for factor, found in ((1, result.frames), (2, result.background), (3, result.foreground), (1, result.probability)):
        torch.testing.assert_close(found, factor * wanted)
    assert result.mask.flatten().nonzero().flatten().tolist() == [4, 5, 6]
    assert result.fit.tolist() == [0, 20, 0, 0, 0, 30, 0, 40, 0]
    assert warned[0].message.frames == [100, 102, 103, 104, 106, 108]


def test_a_failed_frame_after_a_gap_is_named_by_its_own_number(scene):
    op = dtmp.FrameDCT((64, 80), 0.2)
    y = op.A(scene[0][:10], start=50)
    y[7] = randn(op.m) * y[7].std()
    lost = torch.zeros_like(y, dtype=torch.bool).index_fill(0, torch.tensor([2, 3]), True)
    with pytest.warns(dtmp.FitWarning) as warned:
        dtmp.separate(y, op, start=50, lost=lost)
    assert sorted(each.message.frames for each in warned) == [[52, 53], [57]]
