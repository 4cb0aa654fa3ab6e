"""`dtmp check-gpu`."""

import argparse

from dtmp_torch._support import checks
from dtmp_torch.gpu_check import report, stages


def execute(args: argparse.Namespace) -> None:
    if args.device.type not in ("cuda", "cpu"):
        raise ValueError(f"the check is for cuda, or for cpu as a rehearsal; got {args.device}")
    deadline = args.began + 60 * checks.number("minutes", args.minutes, above=True)
    title = "dtmp_torch on a GPU" if args.device.type == "cuda" else "A rehearsal of dtmp check-gpu, on the CPU"
    passed, verdict = report.check(stages.stages(args.device), title, args.output, deadline)
    if not passed:
        raise ChildProcessError(f"the check did not pass. {verdict} See {args.output}")
    print(f"{verdict}\nwrote {args.output}")
