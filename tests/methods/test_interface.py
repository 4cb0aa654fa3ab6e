"""A new method is one class, as CONTRIBUTING.md has it."""

import re

import torch

import dtmp_torch as dtmp
from tests.helpers import ROOT, stacked, stream_through


def test_the_example_method_runs_offline_and_as_a_stream(measured):
    video, op, y = measured
    names = {"__name__": __name__}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text("utf-8"), re.DOTALL)[1], names)
    method = names["Smooth"]()
    result = dtmp.separate(y, op, method)
    torch.testing.assert_close(op.A(result.frames), y, atol=0.05, rtol=0)
    assert dtmp.psnr(result.frames, video) > 22
    assert dtmp.psnr(stacked(stream_through(video, 12, method=method)), video[12:]) > 22
