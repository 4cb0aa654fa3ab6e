"""A stream owns its state: nothing that the caller holds is a part of it, and no broken file becomes it."""

import json

import numpy as np
import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import STORED, fields_of, rand, references

SHAPE = 16, 24
VIDEO = GeneratedVideo(SHAPE).clip(14)[0]
PAPER = dtmp.methods.Paper(image_denoiser=dtmp.denoisers.SlidingDCT(stride=4), iterations=2, frame_iterations=2)
METHODS = {"fast": "fast", "best": "best", "paper": PAPER, "corpca": "corpca", "corpca-of": "corpca-of"}


class Own:
    def __init__(self):
        self.op = dtmp.FrameDCT(SHAPE, 0.4)

    def A(self, x, start=0):
        return self.op.A(x, start)

    def A_adjoint(self, y, start=0):
        return self.op.A_adjoint(y, start)


OPERATORS = {
    "dct": lambda _: dtmp.FrameDCT(SHAPE, 0.4),
    "hadamard": lambda _: dtmp.FrameHadamard(SHAPE, 0.4),
    "colour": lambda _: dtmp.FrameDCT((3, *SHAPE), 0.4),
    "dense": lambda held: dtmp.DenseOperator(held(rand(14, 150, 16 * 24) - 0.5), SHAPE),
    "coded": lambda held: dtmp.CodedExposure(held(rand(2, *SHAPE).round())),
    "own": lambda _: Own(),
}


def streamed(operator, method, vandal, with_callback=False):
    """The results of a stream, whose caller may overwrite everything that passes through its hands."""
    held, seen = [], []

    def hold(x):
        held.append(x)
        return x

    def spoil(tensors):
        for x in tensors if vandal else ():
            x.fill_(1)

    op, roi = OPERATORS[operator](hold), hold(rand(*SHAPE) > 0.2)
    y = op.A(torch.stack([VIDEO, VIDEO.flip(-1), VIDEO], 1) if operator == "colour" else VIDEO)
    callback = (lambda p: spoil([p.frames, p.observed, *p.statistics])) if with_callback else None
    stream = dtmp.OnlineSeparator(op, method, roi=roi, callback=callback)
    for t in range(4, len(y)):
        spoil(held)
        result = stream.step(hold(y[t].clone())) if t > 4 else stream.warm_up(hold(y[:5].clone()))
        seen += [x.clone() for x in fields_of(result)]
        held += fields_of(result)
    return seen


@pytest.mark.filterwarnings("ignore::dtmp_torch.FitWarning")
@pytest.mark.parametrize(
    ("operator", "method"), [*((name, "fast") for name in OPERATORS), *(("dct", name) for name in list(METHODS)[1:])]
)
def test_editing_inputs_and_results_changes_nothing(operator, method):
    found, wanted = (streamed(operator, METHODS[method], vandal) for vandal in (True, False))
    torch.testing.assert_close(found, wanted, atol=0, rtol=0)


@pytest.mark.parametrize("with_callback", [False, True])
def test_nor_does_it_without_the_kernels_or_in_a_callback(with_callback):
    with references():
        found, wanted = (streamed("dct", "fast", vandal, with_callback) for vandal in (True, False))
    torch.testing.assert_close(found, wanted, atol=0, rtol=0)


def rewritten(source, target, name, change):
    """A copy of a state with one array changed, and a header that agrees with it."""
    with np.load(source) as file:
        arrays = dict(file)
    header, arrays[name] = json.loads(str(arrays["header"])), np.ascontiguousarray(change(arrays[name]))
    record = header["tree"]
    for part in name.split(".")[1:]:
        record = record["fields"][part]
    record.update(shape=list(arrays[name].shape), dtype=f"torch.{arrays[name].dtype}")
    np.savez(target, **arrays | {"header": np.array(json.dumps(header))})
    return target


MISFITS = {
    "wider": lambda x: np.concatenate([x, x[..., :1]], -1),
    "taller": lambda x: np.concatenate([x, x], -2),
    "flat": np.ravel,
    "batched": lambda x: np.stack([x, x]),
    "double": lambda x: x.astype(float),
    "whole": lambda x: x.astype(int),
}
OUT_OF_RANGE = {
    -1.0: "spread activity occupancy chance clear youth doubt still scale age weight grain certainty "
    "sampled.variance pose drift",
    2.0: "occupancy chance clear youth doubt weight pose drift",
    0.0: "scale pose drift",
    1e30: "pictures offset certainty",
}


@pytest.mark.parametrize("method", ["fast", "best", "corpca"])
@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.slow
def test_a_state_whose_parts_disagree_is_refused(tmp_path, version, method):
    source, stream = (
        STORED / f"stream_v{version}_{method}.npz",
        dtmp.OnlineSeparator(dtmp.FrameDCT((8, 12), 0.5), method),
    )
    with np.load(source) as file:
        names = [name for name in file if name != "header"]
    for name in names:
        bad = [value for value, ends in OUT_OF_RANGE.items() if name.endswith(tuple(ends.split()))]
        dropped = name.endswith("scene.still")  # later versions have no use for it
        for change in [*MISFITS.values(), *(lambda x, v=value: np.full_like(x, v) for value in bad if not dropped)]:
            with pytest.raises(ValueError, match="cannot read"):
                stream.load(rewritten(source, tmp_path / "state.npz", name, change))
    assert stream.next_frame == 0
    stream.load(rewritten(source, tmp_path / "state.npz", names[0], lambda x: x))
    assert stream.next_frame == 21
