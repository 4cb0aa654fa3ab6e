"""Running the stages against a deadline, and writing the report after each."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import psutil

from dtmp_torch._support import files
from dtmp_torch.gpu_check.failures import FAILED, SKIPPED
from dtmp_torch.gpu_check.stages import ROOT, Stage

UNFINISHED = "**Unfinished**"
_LEAVING = 2.0  # seconds that are kept back, to end a stage and then this process


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With all that it has started. One that is stuck in the driver may never die, and is not waited for long."""
    with contextlib.suppress(psutil.NoSuchProcess):
        for each in [*psutil.Process(process.pid).children(recursive=True), psutil.Process(process.pid)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                each.kill()
    with contextlib.suppress(subprocess.TimeoutExpired):
        process.wait(_LEAVING / 4)


def _run(stage: Stage, seconds: float) -> str:
    """A stage's part of the report, with all that it has printed by the time that it ends or is ended."""
    environment = {**os.environ, "PYTHONUNBUFFERED": "1", "PYTHONUTF8": "1", **stage.environment}
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        process = subprocess.Popen(stage.command, cwd=ROOT, env=environment, stdout=out, stderr=err)
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(seconds)
        finally:
            if (status := process.poll()) is None:
                _kill(process)
        out.seek(0)
        err.seek(0)
        lines, errors = stage.digest(out.read().decode(errors="replace")), err.read().decode(errors="replace")
    notes = [line for line in lines if line.startswith(FAILED)]
    body = "\n".join(line for line in lines if line not in notes)
    if status is None:
        notes.append(f"{UNFINISHED}: it was stopped after {seconds:.0f} seconds. A larger --minutes gives it longer.")
    elif status and (errors.strip() or not notes):
        notes.append(f"{FAILED} with status {status}.")
        notes += ["\n".join(["```", *errors.strip().splitlines()[-12:], "```"])] * bool(errors.strip())
    return "\n\n".join([body.strip(), *notes]).strip()


def _verdict(parts: Sequence[tuple[Stage, str]]) -> tuple[bool, str]:
    failed = [stage.title for stage, text in parts if FAILED in text]
    unfinished = [stage for stage, text in parts if UNFINISHED in text]
    passed = not failed and not any(stage.essential for stage in unfinished)
    lists = {"Failed": failed, "Unfinished": [stage.title for stage in unfinished]}
    told = [f"{name}: {'; '.join(titles)}." for name, titles in lists.items() if titles]
    return passed, " ".join(["Passed."] * passed + told)


def check(stages: Sequence[Stage], title: str, path: Path, deadline: float) -> tuple[bool, str]:
    """Run stages until `time.monotonic()` reaches the deadline. Gives whether they passed, and that in words."""
    parts = [f"{SKIPPED}: {x.obstacle}." if x.obstacle else f"{UNFINISHED}: it did not run." for x in stages]

    def write() -> tuple[bool, str]:
        verdict = _verdict(pairs := list(zip(stages, parts, strict=True)))
        text = f"# {title}\n\n{verdict[1]}\n" + "".join(f"\n## {stage.title}\n\n{part}\n" for stage, part in pairs)
        with files.atomic(path) as scratch:
            scratch.write_text(text, "utf-8")
        return verdict

    verdict = write()
    for k, stage in enumerate(stages):
        began = time.monotonic()
        if stage.obstacle is None and (left := deadline - _LEAVING - began) > 1:
            parts[k] = _run(stage, left * stage.share)
            verdict = write()
            outcome = "failed" if FAILED in parts[k] else "unfinished" if UNFINISHED in parts[k] else "done"
            print(f"{stage.title}: {outcome} after {time.monotonic() - began:.0f} s", flush=True)
    return verdict
