"""From flags and a config to what they ask for. A flag wins over the config."""

import argparse
import dataclasses
import inspect
import json
import math
import os
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch

from dtmp_torch import methods
from dtmp_torch._support import checks, files
from dtmp_torch._support.links import Link
from dtmp_torch.cli import flags, plugins
from dtmp_torch.cli.config import read_config
from dtmp_torch.cli.flags import ALL, READING
from dtmp_torch.io.footage.sources import Choices
from dtmp_torch.io.footage.video import Footage
from dtmp_torch.methods.base import AnyMethod
from dtmp_torch.tracking import places
from dtmp_torch.tracking.tracker import Tracker
from dtmp_torch.training import extractors, pupil

_FIFO_PATIENCE = 10  # seconds. Its end may be the run's
_SETTINGS = {field.name for method in methods.BY_NAME.values() for field in dataclasses.fields(method)}


def _check_config(path: Path, config: dict[str, Any]) -> None:
    for key, value in config.items():
        if key not in ALL and key not in _SETTINGS:
            raise ValueError(
                f"{path} has the unknown key {key!r}; the keys are {', '.join(sorted({*ALL, *_SETTINGS}))}"
            )
        if key in ALL and type(value) not in ((int, float) if ALL[key].kind is float else (ALL[key].kind,)):
            raise ValueError(f"{key} in {path} must be of type {ALL[key].kind.__name__}, got {value!r}")


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if not re.fullmatch(r"cpu|mps|cuda(:\d+)?", name):
        raise ValueError(f"unknown device {name!r}; use cpu, cuda, cuda:N or mps")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device {name!r} is not there: torch sees {torch.cuda.device_count()} CUDA devices")
    if device.type == "mps" and not torch.backends.mps.is_available():
        raise ValueError("device 'mps' is not there: it needs a Mac, and a torch that is built for it")
    return device


def numbers(what: str, text: str) -> list[float]:
    """Those of an option's text."""
    try:
        return [float(part) for part in re.split(r"[\s,;()\[\]]+", text) if part]
    except ValueError:
        raise ValueError(f"{what} must be numbers with commas between them; got {text!r}") from None


def _named(kind: str, given: list[str]) -> dict[str, str]:
    """The lines or zones of the flags. A name may hold anything, even "=", and without one they are numbered."""
    found: dict[str, str] = {}
    for count, text in enumerate(given, 1):
        name, _, points = text.rpartition("=")
        if (name := name or f"{kind} {count}") in found:
            raise ValueError(f"two of --{kind} have the name {name!r}")
        found[name] = points
    return found


def complete(args: argparse.Namespace) -> None:
    """Fill in from the config, and then from the defaults, what no flag gave."""
    args.options = [
        name for name in vars(args) if name not in ("command", "input", "output", "signal", "warnings", "address")
    ]
    args.given = {name for name in args.options if getattr(args, name) is not None and getattr(args, name) is not False}
    if "calibrate" in args.options:  # it is on by default, so it is --no-calibrate that asks for something
        args.given ^= set() if args.calibrate is None else {"calibrate"}
        args.calibrate = args.calibrate is not False
    config = read_config(args.config) if args.config else {}
    from_config = [
        key for key in (*plugins.KEYS, "roi", "method", "teacher") if key in config and getattr(args, key, None) is None
    ]
    args.folders = dict.fromkeys(from_config, args.config and args.config.parent)  # where their files are sought
    for key in ("roi", "save", "only", *flags.LABELS):
        if isinstance(value := config.get(key), (list, int) if key in flags.LABELS else list):
            config[key] = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    _check_config(args.config, config)
    for kind in ("lines", "zones"):
        setattr(args, kind, config.get(kind, {}) | _named(kind[:-1], getattr(args, kind, None) or []) or None)
    for name, option in ALL.items():
        if getattr(args, name, None) is None:
            setattr(args, name, config.get(name, option.default))
    args.settings = {name: getattr(args, name, config.get(name)) for name in sorted(_SETTINGS)}
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and args.command not in ("separate", "bench"):
        raise ValueError("only `dtmp separate` and `dtmp bench` run on several processes")
    args.fps = None if args.fps is None else checks.number("fps", args.fps, above=True)
    args.device = _device(args.device)
    if "online" in args.options and not args.online:
        refuse(args, flags.OF_STREAMS, "without --online")
    if args.command in ("run", "separate") and not args.self_teach:
        refuse(args, flags.TEACHING.keys() - {"self_teach"}, "without --self-teach")
    address, timeout = getattr(args, "address", None), checks.number("timeout", args.timeout, above=True)
    patience = (math.inf if address else _FIFO_PATIENCE) if args.reconnect is None else args.reconnect
    args.link = Link(address, timeout, checks.number("reconnect", min(patience, 1e12), 0) if args.online else 0)
    if args.resume and is_live(args) and args.output is None:
        raise ValueError("--resume goes on in a live run's folder; name that with --output")
    if args.quiet:
        os.environ["HF_HUB_DISABLE_PROGRESS_BARS"] = "1"  # the teacher's
    # A teacher takes seconds to load, so that is done before a live input is opened.
    wanted = args.command in ("run", "separate") and args.self_teach
    args.extractor = extractors.extractor_of(teacher_of(args)) if wanted else None
    if args.image_denoiser is None:
        refuse(args, flags.OF_CHECKPOINTS, "without --image-denoiser")


def refuse(args: argparse.Namespace, names: Iterable[str], when: str) -> None:
    """Refuse these flags, which this run would ignore."""
    if found := [name for name in names if name in args.given]:
        flag = "no-calibrate" if found[0] == "calibrate" else flags.RENAMED.get(found[0], found[0]).replace("_", "-")
        raise ValueError(f"--{flag} has no effect {when}; leave it out")


def method_of(args: argparse.Namespace) -> AnyMethod:
    """The method that the options ask for."""
    settings = dict(args.settings)
    for key in plugins.KEYS:
        if settings[key] is not None and not callable(settings[key]):
            described = args.denoiser_sigma, args.denoiser_predicts, args.denoiser_dilations
            trained = described if key == "image_denoiser" else ()
            settings[key] = plugins.load(key, settings[key], args.folders.get(key, Path()), *trained)
            if isinstance(settings[key], torch.nn.Module):
                settings[key] = settings[key].to(args.device)
    if isinstance(settings["warm_up_method"], str):
        settings["warm_up_method"] = methods.resolve(settings["warm_up_method"], {}, "offline")
    method = plugins.imported(args.method, args.folders.get("method", Path())) if ":" in args.method else args.method
    method = method.to(args.device) if isinstance(method, torch.nn.Module) else method
    return methods.resolve(method, settings, "online" if args.online else "offline")


def teacher_of(args: argparse.Namespace) -> extractors.Teacher:
    """The teacher that the options name."""
    name, folder = args.teacher or extractors.DEFAULT, args.folders.get("teacher", Path())
    if (path := folder / Path(name).expanduser()).is_dir():
        return path
    found = plugins.imported(name, folder) if ":" in name else name
    return found.to(args.device).eval() if isinstance(found, torch.nn.Module) else found


def teach_frames(args: argparse.Namespace, length: int | None) -> int:
    """From how many frames a run teaches itself."""
    return (
        pupil.frames_of(length) if args.teach_frames is None else checks.integer("teach_frames", args.teach_frames, 2)
    )


def size_of(args: argparse.Namespace) -> tuple[int, int] | None:
    """The (H, W) that the options ask for."""
    if args.size is None:
        return None
    match = re.fullmatch(r"\s*(\d+)\s*[xX×]\s*(\d+)\s*", args.size)
    if match is None:
        raise ValueError(f"size must be WIDTHxHEIGHT, such as 320x240; got {args.size!r}")
    return int(match[2]), int(match[1])


def roi_of(args: argparse.Namespace) -> list[int] | Path | None:
    """The region of interest that the options ask for."""
    if args.roi is None:
        return None
    if re.fullmatch(r"[-+\d\s,;.()\[\]]+", args.roi) is None:
        return args.folders.get("roi", Path()) / Path(args.roi).expanduser()
    sides = re.findall(r"[-+.\d]+", args.roi)
    if len(sides) != 4 or not all(side.isdigit() for side in sides):
        raise ValueError(f"roi must be four whole numbers LEFT,TOP,RIGHT,BOTTOM or a picture's file; got {args.roi!r}")
    return [int(side) for side in sides]


def tracker_of(args: argparse.Namespace, shape: tuple[int, int]) -> Tracker:
    """The tracker that the options ask for, for frames of (H, W)."""
    settings = {"min_area": args.track_area, "patience": args.patience, "stop_frames": args.stop_frames}
    if args.track_area is not None:
        checks.integer("track_area", args.track_area, 1)
    for kind in ("lines", "zones"):
        given = (getattr(args, kind) or {}).items()
        settings[kind] = {
            name: numbers(f"the {kind[:-1]} {name!r}", x) if isinstance(x, str) else x for name, x in given
        }
    tracker = Tracker(**{name: value for name, value in settings.items() if value is not None})
    places.check_within(tracker.lines, tracker.zones, shape)
    return tracker


def settings_of(args: argparse.Namespace, method: AnyMethod) -> dict[str, Any]:
    """Every option that this command has and every setting of its method, as they are in force, for the figures."""
    tracking = inspect.signature(Tracker).parameters
    own = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    own |= {name: value for name, value in args.settings.items() if isinstance(value, str) and name in own}
    own |= {"prior": args.method} if isinstance(method, methods.Custom) else {}
    own |= {name: tracking[name].default for name in ("patience", "stop_frames") if getattr(args, name) is None}
    found = {flags.RENAMED.get(name, name): getattr(args, name) for name in args.options} | own
    return json.loads(json.dumps(found, default=str), parse_constant=str)


def footage_of(args: argparse.Namespace) -> Footage:
    """The frames that the options ask for."""
    chosen: dict[str, Any] = {name: size_of(args) if name == "size" else getattr(args, name) for name in READING}
    return Footage(args.input, Choices(**chosen, link=args.link))


def is_piped(args: argparse.Namespace) -> bool:
    """Whether the input is a pipe, which cannot be read again."""
    return getattr(args, "input", None) is not None and files.is_live(args.input)


def is_live(args: argparse.Namespace) -> bool:
    """Whether the input is a pipe, and is solved as it comes."""
    return args.online and is_piped(args)


def stem_of(args: argparse.Namespace) -> str:
    """What outputs are named after. No two runs on pipes have the same."""
    if is_piped(args):
        name = re.sub(r"\W", "_", args.input.name) if files.is_address(args.input) else args.input.stem
        return f"{'stdin' if name == '-' else name}_{time.strftime('%Y%m%d-%H%M%S')}_{os.getpid()}"
    return args.input.stem if args.command == "separate" else args.input.resolve().stem
