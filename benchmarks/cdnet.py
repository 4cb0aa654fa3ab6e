"""FPS for each CDnet category, beside the paper's Table I. An interrupted run resumes."""

import itertools
import json
from pathlib import Path
from typing import Any

from benchmarks import cell, common, plots
from dtmp_torch._support import files
from dtmp_torch.cli.config import read_config
from dtmp_torch.io import cdnet
from dtmp_torch.io.video import Footage
from dtmp_torch.training.videos import GeneratedVideo

PUBLISHED_RATES = (0.1, 0.3, 0.5)


def clip_of(root: Path | None, category: str, entry: dict[str, Any], plan: dict[str, Any]) -> tuple[common.Clip, bool]:
    """The category's video, with its timed frames where scoring starts, or else a generated scene of its size."""
    count = plan["warm_up"] + plan["frames"]
    places = [] if root is None else [root / "dataset" / category, root / category, root, root.parent]
    folder = next((place / entry["video"] for place in places if (place / entry["video"] / "input").is_dir()), None)
    if folder is None:
        return common.Clip(entry["video"], GeneratedVideo(tuple(entry["size"][::-1])).clip(count)[0], None), True
    numbers, labels = list(Footage(folder).files), cdnet.labels_of(folder)
    if len(numbers) < plan["warm_up"] + 2:
        raise SystemExit(f"{folder} has {len(numbers)} frames, and the warm-up alone takes {plan['warm_up']}")
    scored = next((i for i, number in enumerate(numbers) if labels and number in labels.files), 0)
    return common.load_clip(folder, count, start=max(0, min(scored - plan["warm_up"], len(numbers) - count))), False


def table(cells: list[dict[str, Any]]) -> str:
    names = ("Category", "Video", "W×H", "Rate", "Method", "FPS (range)", "Paper's FPS", "p99 ms", "FFT pairs")
    lines = [common.header(*names, "Peak MB", "Compile s", "dB", "F", "Frames")]
    for c in cells:
        video, size = c["video"] + " (generated)" * c["generated"], "{}×{}".format(*c["size"])
        fps = "{:.3g} ({:.3g}–{:.3g})".format(c["fps"], *c["fps_range"])
        digits = {
            "p99_ms": 0,
            "fft_pairs": 0,
            "peak_mb": 0,
            "compile_seconds": 0,
            "psnr": 1,
            "f_measure": 2,
            "frames": 0,
        }
        figures = [common.rounded(c[key], places) for key, places in digits.items()]
        lines.append(
            common.row([c["category"], video, size, c["rate"], c["method"], fps, c["published_fps"], *figures])
        )
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = common.parser(__doc__, clips=False)
    parser.add_argument("root", nargs="?", type=Path, help="CDnet 2014, or any part of it")
    parser.add_argument("--config", type=Path, default=Path(__file__).parents[1] / "configs/cdnet.toml")
    parser.add_argument("--output", type=Path, default=Path("results/bench"))
    parser.add_argument("--quick", action="store_true", help="the config's [quick] plan")
    parser.add_argument("--compile", action="store_true", help="compile the steps of 'fast'")
    parser.add_argument("--categories", nargs="+")
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--rates", nargs="+", type=float)
    args = parser.parse_args()
    if args.root is not None and not args.root.is_dir():
        raise SystemExit(f"{args.root} is not a folder")
    config = read_config(args.config)
    config |= config["quick"] if args.quick else {}
    if unknown := set(args.categories or ()) - set(config["categories"]):
        raise SystemExit(f"unknown categories {sorted(unknown)}; choose from {', '.join(config['categories'])}")
    plan = {key: config[key] for key in ("warm_up", "frames", "repeats", "budget")} | {"compile": args.compile}
    run = {"machine": common.machine(args.device), "plan": plan, "data": args.root and args.root.name, "cells": []}
    store = args.output / "bench.json"
    if store.exists():
        earlier = json.loads(store.read_text("utf-8"))
        if earlier | {"cells": []} != run:
            raise SystemExit(f"{store} is from another machine, plan or data set; delete it, or give another --output")
        run = earlier
    for category in args.categories or config["categories"]:
        entry, done = config["categories"][category], {(c["category"], c["rate"], c["method"]) for c in run["cells"]}
        wanted = itertools.product(args.rates or config["rates"], args.methods or config["methods"])
        pending = [(rate, method) for rate, method in wanted if (category, rate, method) not in done]
        if pending:
            clip, generated = clip_of(args.root, category, entry, plan)
        for rate, method in pending:
            published = dict(zip(PUBLISHED_RATES, entry["published"].get(method, ()), strict=False)).get(rate)
            found = {
                "category": category,
                "video": entry["video"],
                "generated": generated,
                "rate": rate,
                "method": method,
            }
            found |= {"size": list(clip.frames.shape[:0:-1]), "published_fps": published}
            found |= cell.measure(clip, method, rate, plan, args.device) | ({"psnr": None} if generated else {})
            run["cells"].append(found)
            with files.atomic(store) as scratch:
                scratch.write_text(json.dumps(run, indent=1), "utf-8")
            print(table([found]).splitlines()[-1], flush=True)
    (args.output / "bench.md").write_text(f"{run['machine']}\n\n{table(run['cells'])}", encoding="utf-8")
    plots.trade_off(run["cells"], str(args.output / "bench.png"))
    print(f"wrote bench.json, bench.md and bench.png in {args.output}")


if __name__ == "__main__":
    main()
