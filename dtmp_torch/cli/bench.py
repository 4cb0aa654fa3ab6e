"""`dtmp bench`."""

import argparse
import os
from pathlib import Path
from typing import Any

from torch import nn

from dtmp_torch.bench import tables
from dtmp_torch.bench.entrants import PEERS, entrant_of
from dtmp_torch.bench.running import benchmark, own_device, usual_methods
from dtmp_torch.cli import options, plugins
from dtmp_torch.cli.config import read_config
from dtmp_torch.methods.base import AnyMethod

# The keys of a config, and the types of their values.
_LISTS: dict[str, Any] = {"methods": str, "image_denoiser": str, "categories": str, "rates": (int, float)}
_OTHERS: dict[str, Any] = {"warm_up": int, "seed": int, "budget": (int, float, dict), "videos_in": dict}
_OTHERS |= dict.fromkeys(("color", "masks", "generated", "off_grid", "compile", "graph", "self_teach"), bool)


def _plan(args: argparse.Namespace) -> tuple[dict[str, Any], dict[str, Path]]:
    """The options of the config, then of its [quick] table, then of the flags, and where each seeks its files."""
    config = read_config(args.plan) if args.plan else {}
    quick = config.pop("quick", {})
    config |= quick if args.quick and isinstance(quick, dict) else {}
    for key, value in config.items():
        if key not in _LISTS | _OTHERS:
            raise ValueError(f"{args.plan} has the unknown key {key!r}; the keys are {', '.join(_LISTS | _OTHERS)}")
        is_list = isinstance(value, list) and all(isinstance(each, _LISTS.get(key, ())) for each in value)
        if not (is_list if key in _LISTS else isinstance(value, _OTHERS[key])):
            raise ValueError(f"{key} in {args.plan} {'must be a list, and ' * (key in _LISTS)}cannot be {value!r}")
    flags = {key: getattr(args, key) for key in _LISTS | _OTHERS if key in args.given}
    return config | flags, {key: args.plan.parent for key in config if key not in flags}


def _entrants(args: argparse.Namespace, plan: dict[str, Any], folders: dict[str, Path]) -> dict[str, AnyMethod | str]:
    """Each method, once with each denoiser if it takes one."""

    def placed(part: Any) -> Any:
        return part.to(own_device(args.device)) if isinstance(part, nn.Module) else part

    specs, place = plan.pop("image_denoiser", []), folders.get("image_denoiser", Path())
    denoisers = {x: None if x == "none" else placed(plugins.load("image_denoiser", x, place)) for x in specs}
    stems = [Path(spec).stem if ":" not in spec else spec for spec in denoisers]
    names = dict(zip(denoisers, stems if len(set(stems)) == len(stems) else denoisers, strict=True))
    found: dict[str, AnyMethod | str] = {}
    for name in plan.pop("methods", None) or usual_methods(args.quick):
        choice = placed(plugins.imported(name, folders.get("methods", Path()))) if ":" in name else name
        plain = entrant_of(choice, None if name in PEERS else {"mask_weights": args.mask_weights})
        for spec, denoiser in denoisers.items() if denoisers and hasattr(plain, "image_denoiser") else [("", None)]:
            title = name if denoiser is None else f"{name}+{names[spec]}"
            found[title] = plain if denoiser is None else entrant_of(plain, {"image_denoiser": denoiser})
    if denoisers and not any(hasattr(each, "image_denoiser") for each in found.values()):
        raise ValueError("none of these methods takes an image denoiser; fast, best and paper do")
    return found


def execute(args: argparse.Namespace) -> None:
    plan, folders = _plan(args)
    methods = _entrants(args, plan, folders)
    if isinstance(budget := plan.get("budget"), dict):  # a method's budget holds with any denoiser
        own = {name: budget.get(name, budget.get(name.partition("+")[0])) for name in methods}
        plan["budget"] = {name: seconds for name, seconds in own.items() if seconds is not None}
    options.refuse(args, () if plan.get("self_teach") else ["teacher"], "without --self-teach")
    plan["teacher"] = options.teacher_of(args)
    report = benchmark(
        args.root, methods, device=args.device, output=args.output, quick=args.quick, quiet=args.quiet, **plan
    )
    if int(os.environ.get("RANK", 0)) == 0:
        shown = (table for table in tables.tables(report.rows) if table.title.startswith(("F-measure", "FPS")))
        print("", *map(tables.markdown, shown), *tables.NOTES, f"wrote {args.output}", sep="\n")
        if failed := [row for row in report.rows if row["error"]]:
            raise ValueError(f"{len(failed)} of {len(report.rows)} cells failed, the first with {failed[0]['error']}")
