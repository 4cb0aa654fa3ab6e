"""Try this machine's GPU, and write one short report to send to us.

A fault on a device can end CUDA for a whole process, so each stage has a process of its own.
"""

import argparse
import importlib.metadata
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import torch

import dtmp_torch as dtmp
from benchmarks import common
from dtmp_torch._support import files
from dtmp_torch.kernels.gpu import choice
from dtmp_torch.training.videos import GeneratedVideo

_STAGE_SECONDS = 1800
_ROOT = Path(__file__).parents[1]


def device_stage(device: torch.device) -> Iterator[str]:
    found = common.machine(device) | {"dtmp_torch": dtmp.__version__, "CUDA": torch.version.cuda}
    found["triton"] = next((each.version for each in importlib.metadata.distributions(name="triton")), None)
    if device.type == "cuda":
        found["architecture"] = "sm_{}{}".format(*torch.cuda.get_device_capability(device))
    return (f"- {name}: {value}" for name, value in found.items())


def kernels_stage(device: torch.device) -> Iterator[str]:
    importlib.import_module("dtmp_torch.online")  # a trial is listed once its reference has been imported
    for trial in choice.TRIALS:
        ran = trial.serves(torch.ones(1, device=device))
        cause = trial.faults.get(device) or (choice.obstacle(device) if device.type == "cuda" else "this is no GPU")
        yield f"- {trial.name}: " + ("runs on Triton" if ran else f"**fell back**: {cause}")


def agreement_stage(device: torch.device, graph: bool = False) -> Iterator[str]:
    yield common.header("Stream", "dB", "dB of the CPU in float64", "Share of the mask that differs")
    grey = GeneratedVideo((61, 83)).clip(24)[0]
    videos = {"grey": grey, "colour": torch.stack([grey, grey.square(), 1 - grey], 1), "faint": 0.5 + 0.02 * grey}
    for name, video in videos.items():
        op, runs = dtmp.FrameDCT(video.shape[1:]), []
        for x, captured in ((video.to(device), graph), (video.double(), False)):
            y, stream = op.A(x), dtmp.OnlineSeparator(op, graph=captured)
            stream.warm_up(y[:16])
            results = [stream.step(row) for row in y[16:]]
            runs.append([torch.stack([getattr(each, field).cpu() for each in results]) for field in ("frames", "mask")])
        scores = (f"{dtmp.psnr(frames.float(), video[16:]):.2f}" for frames, _ in runs)
        yield common.row([name, *scores, f"{(runs[0][1] != runs[1][1]).float().mean():.4f}"])


STAGES = {
    "The device": device_stage,
    "What fell back": kernels_stage,
    "Agreement, eager": agreement_stage,
    "Agreement, captured": lambda device: agreement_stage(device, True),
}


def apart(*arguments: object, lines: int | None = None) -> str:
    """What a process prints, or its last `lines`, and how it failed if it did."""
    line = [sys.executable, "-m", *map(str, arguments)]
    try:
        done = subprocess.run(line, cwd=_ROOT, capture_output=True, text=True, timeout=_STAGE_SECONDS)
    except subprocess.TimeoutExpired:
        return f"**Failed**: it did not end in {_STAGE_SECONDS} seconds."
    told = done.stdout.splitlines()
    told = told if lines is None else told[max(len(told) - lines, 0) :]
    told += [f"\n**Warning**: {cause}" for cause in _warnings(done.stderr.splitlines())]
    if done.returncode:
        told.append(f"\n**Failed** with status {done.returncode}: {' '.join(done.stderr.strip().splitlines()[-3:])}")
    return "\n".join(told)


def _warnings(lines: Iterable[str]) -> list[str]:
    return sorted({line.partition("RuntimeWarning: ")[2] for line in lines} - {""})


def speeds(args: argparse.Namespace) -> str:
    """FPS of "fast" for each CDnet category, at rate 0.1."""
    found: dict[tuple[str, str], list[str | None]] = {}
    notes, plan = [], ["--quick", "--methods", "fast", "--device", args.device, *args.passed]
    for column, flags in enumerate(([], ["--graph"])):
        with tempfile.TemporaryDirectory() as folder:
            notes.append(apart("benchmarks.cdnet", *plan, *flags, "--output", folder, lines=0))
            store = Path(folder, "bench.json")
            for cell in json.loads(store.read_text("utf-8"))["cells"] if store.exists() else ():
                row = found.setdefault((cell["category"], "{}×{}".format(*cell["size"])), [None, None])
                row[column] = f"{cell['fps']:.0f}"
    rows = [common.row([*name, *figures]) for name, figures in found.items()]
    return "\n".join([common.header("Category", "W×H", "Eager", "Captured"), *rows, *notes])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to benchmarks.cdnet.")
    parser.add_argument("--device", type=torch.device, default="cuda:0")
    parser.add_argument("--report", type=Path, default=Path("results/gpu_report.md"))
    parser.add_argument("--no-tests", action="store_true", help="leave out the tests that take a device")
    parser.add_argument("--stage", choices=list(STAGES), help="print one stage, in this process")
    args, passed = parser.parse_known_args()
    args.passed = passed
    if args.device.type == "cuda" and not torch.cuda.is_available():
        raise SystemExit("torch sees no CUDA device")
    if args.stage:
        with torch.no_grad():
            for line in STAGES[args.stage](torch.empty(0, device=args.device).device):
                print(line, flush=True)
        return
    parts = {name: apart("benchmarks.check_gpu", "--device", args.device, "--stage", name) for name in STAGES}
    parts["Frames per second"] = speeds(args)
    if not args.no_tests:
        parts["Tests"] = apart("pytest", "-q", "--tb=no", "-rf", "-k", "cuda and not fake", lines=12)
    text = "# dtmp_torch on a GPU\n" + "".join(f"\n## {name}\n\n{part.strip()}\n" for name, part in parts.items())
    with files.atomic(args.report) as scratch:
        scratch.write_text(text, "utf-8")
    print(f"{text}\nwrote {args.report}")
    sys.exit("**Failed**" in text)


if __name__ == "__main__":
    main()
