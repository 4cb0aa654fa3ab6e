"""`dtmp check-gpu`. Small programs stand in for the stages that need a GPU."""

import re
import subprocess
import sys
import time
import warnings

import psutil
import pytest
import torch

from dtmp_torch._support.errors import FallbackWarning
from dtmp_torch.gpu_check import agreement, failures, report, stages
from dtmp_torch.gpu_check.stages import Stage
from dtmp_torch.kernels.gpu import choice
from tests.helpers import ROOT


def stage(title, program, share=1.0, **more):
    return Stage(title, share, [sys.executable, "-c", program], **more)


def checked(folder, *given, seconds=60):
    passed, _ = report.check(given, "Check", folder / "report.md", time.monotonic() + seconds)
    return passed, (folder / "report.md").read_text("utf-8")


def test_a_stage_that_crashes_keeps_its_figures_and_the_next_sees_the_report_so_far(tmp_path):
    crashes = stage("One", "import os; print('| 5 |'); os._exit(7)")
    reads = stage("Two", f"print('status 7' in open({str(tmp_path / 'report.md')!r}).read())")
    passed, text = checked(tmp_path, crashes, reads, stage("Three", "1 / 0", obstacle="it needs a GPU"))
    assert not passed
    assert re.search(r"Failed: One\..*\| 5 \|.*status 7.*## Two\s+True.*Skipped\*\*: it needs a GPU", text, re.DOTALL)


@pytest.mark.parametrize("essential", [False, True])
def test_the_deadline_ends_a_stage_with_its_children(essential, tmp_path):
    child = "subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(30)'])"
    hangs = stage("One", f"import subprocess, sys; print((p := {child}).pid); p.wait()", essential=essential)
    began = time.monotonic()
    passed, text = checked(tmp_path, hangs, stage("Two", "print('ran')"), seconds=3.2)
    assert (time.monotonic() - began < 3.2, passed) == (True, not essential)
    assert "Unfinished: One; Two." in text
    pid = int(re.search(r"## One\s+(\d+)", text)[1])
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_fallback_an_error_and_a_miss_each_fail(capsys):
    with failures.attempt("first"):
        warnings.warn("it fell back", FallbackWarning, stacklevel=1)
    with failures.attempt("second"):
        raise RuntimeError("it raised")
    video = torch.zeros(1, 10, 10)

    def off_in_float32(x):
        wrong = x.dtype == torch.float32
        return x + 0.1 + 0.001 * wrong, x + wrong > 0.5

    agreement._compare("third", off_in_float32, video, video.device)  # noqa: SLF001
    failed = [line for line in capsys.readouterr().out.splitlines() if line.startswith(failures.FAILED)]
    causes = "first: it fell back", "second: RuntimeError: it raised", "third is -0.086 dB", "100.00% of the mask"
    assert [cause in line for cause, line in zip(causes, failed, strict=True)] == [True] * 4


def test_a_race_and_a_failed_test_are_named(tmp_path):
    given = {each.title: each for each in stages.stages(torch.device("cuda"))}
    race = "print('========= Error: Race reported between'); print('========= RACECHECK SUMMARY: 1 hazard'); exit(1)"
    tests = "print('tests/a.py::one[cuda] PASSED [ 1%]'); print('tests/a.py::two[x y-cuda] FAILED [ 2%]'); exit(1)"
    passed, text = checked(
        tmp_path,
        stage("Races", race, digest=given["compute-sanitizer: racecheck"].digest),
        stage("Tests", tests, digest=given["Tests"].digest),
    )
    assert not passed
    assert re.search(
        r"Failed: Races; Tests.*1 hazard.*1 passed, 1 failed.*`tests/a.py::two\[x y-cuda]`", text, re.DOTALL
    )


@pytest.mark.slow
def test_a_rehearsal_of_each_stage_of_our_own(tmp_path):
    own = [each for each in stages.stages(torch.device("cpu")) if each.title != "Tests"]
    passed, text = checked(tmp_path, *own, seconds=900)
    assert (passed, report.UNFINISHED in text) == (True, False), text
    assert len(re.findall(r"\| \d+×\d+, \w+ \| \w+ \| [\d.]+ \|", text)) == 16
    assert text.count("| Triton's interpreter |") == 5 * (choice.triton_version() >= choice.OLDEST_TRITON)


@pytest.mark.slow
def test_the_command_keeps_to_its_minutes(tmp_path):
    line = [sys.executable, "-m", "dtmp_torch", "check-gpu", "--device", "cpu", "--minutes", "0.15", "-o"]
    done = subprocess.run([*line, tmp_path / "r.md"], cwd=ROOT, capture_output=True, text=True, timeout=30)
    assert (done.returncode, "the check did not pass. Unfinished" in done.stderr) == (1, True), done.stderr
    assert "## One step, by kernel" in (tmp_path / "r.md").read_text("utf-8")
