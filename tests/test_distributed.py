"""Two real processes, on loopback."""

import os
import subprocess
import sys

import pytest
import torch

import dtmp_torch as dtmp
from dtmp_torch.background.masks import SegmenterSettings, segment_clip, split
from dtmp_torch.pipeline import clip
from dtmp_torch.turbo.pairing import linear_step

LOOPBACK = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}
WORKER = """
import os, sys, numpy, torch.distributed as dist, dtmp_torch as dtmp
rank, folder = int(sys.argv[1]), sys.argv[2]
dist.init_process_group("gloo", f"file://{folder}/meeting", rank=rank, world_size=2)
y, op, *_ = dtmp.load_measurements(f"{folder}/y.npz")
own = y[:10] if rank == 0 else y[10:]
for k in (1, 2):
    numpy.save(f"{folder}/{k}_{rank}.npy", dtmp.distributed.separate(own, op, dtmp.methods.Fast(rank=k)).frames)
dtmp.distributed.separate(own, op, callback=lambda progress: rank == 1 and os._exit(9))
"""


@pytest.mark.slow
def test_two_processes_match_one_and_a_death_ends_the_job(measured, tmp_path):
    video, op, y = measured
    dtmp.save_measurements(tmp_path / "y.npz", y, op)
    lines = [[sys.executable, "-c", WORKER, str(rank), tmp_path] for rank in range(2)]
    workers = [subprocess.Popen(line, env=LOOPBACK, stderr=subprocess.PIPE, text=True) for line in lines]
    try:
        errors = [worker.communicate(timeout=100)[1] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert "ConnectionError: another process has died" in errors[0]
    for k in (1, 2):
        frames = torch.cat([dtmp.read_video(tmp_path / f"{k}_{rank}.npy", axes="THW") for rank in range(2)])
        alone = dtmp.separate(y, op, rank=k).frames
        assert dtmp.psnr(frames, video) == pytest.approx(dtmp.psnr(alone, video), abs=0.1)
        assert min(map(dtmp.psnr, frames, alone)) > dtmp.psnr(alone, video) + 15


@pytest.mark.slow
def test_torchrun_starts_the_command_line(measured, tmp_path):
    _, op, y = measured
    dtmp.save_measurements(tmp_path / "y.npz", y, op)
    launcher = "-m torch.distributed.run --nproc-per-node 2 --local-addr 127.0.0.1"
    launcher += " --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0"
    line = [sys.executable, *launcher.split(), "-m", "dtmp_torch", "separate", "y.npz", "--device", "cpu"]
    subprocess.run(line, cwd=tmp_path, env=LOOPBACK, check=True, timeout=100)
    masks = torch.cat([dtmp.read_video(tmp_path / f"y_dtmp/part00{rank}/masks") for rank in range(2)]) > 0
    # Each process finds its masks from its own frames alone, so that is what one process is asked for too.
    denoised = clip.solve_clip(dtmp.methods.Fast(), linear_step(y, op, 0), None)[0].denoised
    logits = [segment_clip(half, y.shape[:-2], SegmenterSettings()).logit for half in denoised.chunk(2)]
    expected = split(torch.cat(logits), denoised, denoised, 0.5)[1]
    assert (masks != expected).sum() < 0.03 * expected.sum()
