"""FPS for each CDnet category, beside the paper's Table I. An interrupted run resumes."""

import itertools
import json
from pathlib import Path
from typing import Any

from benchmarks import cell, common, plots
from dtmp_torch._support import files
from dtmp_torch.cli.config import read_config
from dtmp_torch.io.footage import cdnet
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.training.videos import GeneratedVideo

PUBLISHED_RATES = (0.1, 0.3, 0.5)
GENERATED_WARM_UP = 34  # such a scene is only timed


def folder_of(root: Path | None, category: str, video: str) -> Path | None:
    """The category's video, or else another of that category."""
    if root is None:
        return None
    own = [root / "dataset" / category, root / category]
    named = [place / video for place in (*own, root, root.parent)]
    others = [folder for place in own for folder in sorted(place.glob("*"))]
    return next((folder for folder in (*named, *others) if (folder / "input").is_dir()), None)


def clip_of(folder: Path | None, entry: dict[str, Any], plan: dict[str, Any]) -> common.Clip:
    """A video, timed from where the plan says or scoring starts, or else a generated scene of the category's size."""
    count = plan["warm_up"] + plan["frames"]
    if folder is None:
        return common.Clip(entry["video"], GeneratedVideo(tuple(entry["size"][::-1])).clip(count)[0], None)
    numbers, labels = list(Footage(folder).files), cdnet.labels_of(folder)
    if len(numbers) < plan["warm_up"] + 2:
        raise SystemExit(f"{folder} has {len(numbers)} frames, and the warm-up alone takes {plan['warm_up']}")
    scored = next((i for i, number in enumerate(numbers) if labels and number in labels.files), 0)
    if folder.name == entry["video"] and entry.get("first") in numbers:
        scored = numbers.index(entry["first"])
    clip = common.load_clip(folder, count, start=max(0, min(scored - plan["warm_up"], len(numbers) - count)))
    return common.Clip(clip.name, clip.frames[:, 3:-13, 3:-13].contiguous(), None) if plan.get("off_grid") else clip


def name_of(cell: dict[str, Any]) -> str:
    return "generated" if cell["generated"] else cell["video"] + " (not the paper's)" * cell["stands_in"]


def summary(cells: list[dict[str, Any]], key: str, form: str) -> str:
    """One figure, with a row for each category and a column for each method. A cell has one value for each rate."""
    cells = [c for c in cells if c[key] is not None]
    methods = list(dict.fromkeys(c["method"] for c in cells))
    lines = [common.header("Category", "Video", "W×H", *methods)]
    for category, first in {c["category"]: c for c in cells}.items():
        own = [[c[key] for c in cells if (c["category"], c["method"]) == (category, method)] for method in methods]
        figures = [" / ".join(format(value, form) for value in values) for values in own]
        lines.append(common.row([category, name_of(first), "{}×{}".format(*first["size"]), *figures]))
    return "\n".join(lines) + "\n"


def table(cells: list[dict[str, Any]]) -> str:
    names = ("Category", "Video", "W×H", "Rate", "Method", "FPS (range)", "Paper's FPS", "p99 ms", "FFT pairs")
    lines = [common.header(*names, "Peak MB", "Compile s", "dB", "F", "Frames")]
    for c in cells:
        video, size = name_of(c), "{}×{}".format(*c["size"])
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
    parser.add_argument("--graph", action="store_true", help="replay them as a CUDA graph")
    parser.add_argument("--off-grid", action="store_true", help="crop the videos, so that JPEG's blocks cannot be used")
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
    config.setdefault("scored", 1)
    plan = {key: config[key] for key in ("warm_up", "scored", "frames", "repeats", "budget")} | {
        "compile": args.compile,
        "graph": args.graph,
    }
    plan |= {"off_grid": True} if args.off_grid else {}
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
            folder = folder_of(args.root, category, entry["video"])
            own = plan if folder else plan | {"warm_up": min(plan["warm_up"], GENERATED_WARM_UP), "scored": 0}
            clip = clip_of(folder, entry, own)
        for rate, method in pending:
            published = dict(zip(PUBLISHED_RATES, entry["published"].get(method, ()), strict=False)).get(rate)
            found = {
                "category": category,
                "video": clip.name,
                "generated": folder is None,
                "stands_in": clip.name != entry["video"],
                "rate": rate,
                "method": method,
            }
            found |= {
                "size": list(clip.frames.shape[:0:-1]),
                "published_fps": None if found["stands_in"] else published,
            }
            found |= cell.measure(clip, method, rate, own, args.device)
            run["cells"].append(found)
            with files.atomic(store) as scratch:
                scratch.write_text(json.dumps(run, indent=1), "utf-8")
            print(table([found]).splitlines()[-1], flush=True)
    figures = {"FPS": ("fps", ".3g"), "The paper's FPS": ("published_fps", ".3g"), "PSNR": ("psnr", ".1f")}
    parts = [f"## {title}\n\n{summary(run['cells'], *figure)}" for title, figure in figures.items()]
    text = "\n".join([f"{run['machine']}\n", *parts, f"## Every cell\n\n{table(run['cells'])}"])
    (args.output / "bench.md").write_text(text, "utf-8")
    plots.trade_off(run["cells"], str(args.output / "bench.png"))
    print(f"wrote bench.json, bench.md and bench.png in {args.output}")


if __name__ == "__main__":
    main()
