"""The memory that a solve is said to need is what it takes, on a CPU and with a GPU's pieces and held state."""

import contextlib
import errno
import weakref
from unittest import mock

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import dtmp_torch as dtmp
from dtmp_torch._support import memory, private, tensors
from dtmp_torch._support.errors import is_out_of_memory
from dtmp_torch.methods import TMP, Best, Fast
from dtmp_torch.pipeline import footprint
from dtmp_torch.training.videos import GeneratedVideo
from tests.helpers import gpu_branches, rand

VIDEO = GeneratedVideo((64, 80)).clip(12)[0]


class Peak(TorchDispatchMode):
    """The most bytes that the tensors made under it have held at once."""

    def __init__(self):
        super().__init__()
        self.held, self.most = {}, 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for storage in (x.untyped_storage() for x in tree_leaves(result) if torch.is_tensor(x)):
            if id(storage) not in self.held:
                self.held[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.held.pop, id(storage))
                self.most = max(self.most, sum(self.held.values()))
        return result


@pytest.mark.parametrize(
    ("machine", "piece"),
    [(contextlib.nullcontext, 1), (gpu_branches, 1), (gpu_branches, 10**7)],
    ids=["cpu", "long", "short"],
)
@pytest.mark.parametrize(
    ("method", "op"),
    [
        (Fast(iterations=5), dtmp.FrameDCT((64, 80), 0.5)),
        (Best(iterations=7, image_denoiser=dtmp.denoisers.SlidingDCT()), dtmp.FrameDCT((64, 80))),
        (Fast(iterations=4), dtmp.CodedExposure(rand(4, 64, 80) > 0.5)),
        (TMP(iterations=3, tolerance=0.1), dtmp.FrameDCT((64, 80))),
    ],
    ids=["fast", "best", "snapshots", "tmp"],
)
@pytest.mark.slow
def test_the_estimate_covers_the_peak(method, op, machine, piece):
    tensors.keep_heap()  # the first solve of a process frees one large block, whose pages it never touches
    y = op.A(VIDEO)
    with machine(), mock.patch.dict(tensors.PIECE_PIXELS, cpu=piece):
        with Peak() as peak, mock.patch.object(private, "is_intercepted", bool):  # it need not see the kernels' work
            dtmp.separate(y, op, method)
        assert peak.most < footprint.memory_for(VIDEO.shape, y, method, op) < 6 * peak.most


def test_free_memory_is_known_without_proc(monkeypatch, tmp_path):
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr("psutil.virtual_memory", lambda: mock.Mock(available=10**8))
    with pytest.raises(MemoryError, match=r"0\.1 GB free"):
        dtmp.separate(torch.ones(100, 7680), dtmp.FrameDCT((240, 320)))


@pytest.mark.parametrize(
    ("line", "root", "limit", "held"),
    [
        ("0::/jobs/one/step", "", "memory.max", "anon"),
        ("7:cpu,memory:/jobs/one/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_the_tightest_of_nested_cgroups_counts(monkeypatch, tmp_path, line, root, limit, held):
    for group, most, used in (
        ("", 9000, 500),
        ("jobs", 5000, 400),
        ("jobs/one", "max", 300),
        ("jobs/one/step", 4900, 200),
        ("jobs/two", 10, 0),
    ):
        (tmp_path / root / group).mkdir(parents=True, exist_ok=True)
        (tmp_path / root / group / limit).write_text(f"{most}\n")
        (tmp_path / root / group / "memory.stat").write_text(f"file 77\n{held} {used}\n")
    (tmp_path / "cgroup").write_text(f"9:pids:/jobs/two\n{line}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available(torch.device("cpu")) == 5000 - 400


def test_a_lack_of_memory_is_told_from_other_errors():
    lacks = MemoryError(), OSError(errno.ENOMEM, "full"), RuntimeError("DefaultCPUAllocator: can't allocate memory")
    others = ValueError("out of memory"), OSError(errno.ENOSPC, "full"), RuntimeError("shapes differ")
    assert [is_out_of_memory(error) for error in (*lacks, *others)] == [True] * 3 + [False] * 3
