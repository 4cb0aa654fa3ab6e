"""The options that commands share. Each is a flag and a config key; a flag wins over the config."""

import argparse
import dataclasses
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import torch

from dtmp_torch import methods
from dtmp_torch._support import files
from dtmp_torch.cli import plugins
from dtmp_torch.cli.config import read_config
from dtmp_torch.io.video import Footage
from dtmp_torch.methods.base import AnyMethod


class _Option(NamedTuple):
    kind: type
    default: Any
    help: str


READING = {
    "start": _Option(int, 0, "the first frame to read, counted from 0"),
    "stop": _Option(int, None, "the first frame not to read"),
    "size": _Option(str, None, "resize the frames to WIDTHxHEIGHT"),
    "color": _Option(bool, False, "keep the colours"),
    "axes": _Option(str, None, "the order of an array's axes, such as THW, HWT or THWC"),
    "variable": _Option(str, None, "in a file of several clips, the array's name, or the series' or stream's number"),
    "peak": _Option(float, None, "the stored value that means white, such as 4095 for 12 bits"),
    "black": _Option(float, None, "the stored value that means black, if it is not 0"),
    "channel": _Option(int, None, "read this one channel, counted from 0"),
    "plane": _Option(int, None, "read this one plane of a microscope's z-stacks, counted from 0"),
    "match": _Option(str, None, "in a folder, read the names of this pattern, such as 'cam1_*'"),
}
MEASURING = {
    "rate": _Option(float, 0.1, "measurements per pixel, in (0, 1]"),
    "seed": _Option(int, 0, "fixes the patterns"),
    "operator": _Option(str, "dct", "dct, or hadamard for patterns of +1 and -1"),
    "repeat": _Option(bool, False, "use one pattern for every frame"),
    "snr": _Option(float, None, "add Gaussian noise to the measurements, at this signal-to-noise ratio in dB"),
}
SOLVING = {
    "method": _Option(str, "fast", f"one of {', '.join(methods.BY_NAME)}"),
    "online": _Option(bool, False, "solve frame by frame, in constant memory"),
    "resume": _Option(bool, False, "with --online, go on with an unfinished run"),
    "warm_up": _Option(int, 70, "with --online, how many frames are first solved offline"),
    "rank": _Option(int, None, "how many pictures the backgrounds are combined from"),
    "iterations": _Option(int, None, "the most iterations of an offline solve"),
    "frame_iterations": _Option(int, None, "the most iterations for one frame of a stream"),
    "noise_std": _Option(float, None, "the standard deviation of the measurements' noise; estimated when absent"),
    "mask_threshold": _Option(float, None, "the foreground probability above which a pixel is in the mask"),
    "roi": _Option(
        str, None, "the region of interest: LEFT,TOP,RIGHT,BOTTOM in pixels, or a picture in which it is white"
    ),
    "min_area": _Option(int, 1, "the fewest pixels that an object in objects.csv has"),
    "save": _Option(str, None, "also write some of frames,background,foreground,probability, each as NAME.npy"),
    "absorb_frames": _Option(float, None, "with --online, after how many frames a stopped object becomes background"),
    "frozen": _Option(bool, False, "with --online, stop the background from learning after the warm-up"),
    "compile": _Option(
        bool, None, "with --online and no CPU kernels, use torch.compile (default: if the input is long enough to gain)"
    ),
    "image_denoiser": _Option(str, None, "sliding-dct, wavelet, bm3d, small-net, a weight file, or module:name"),
    "prior": _Option(str, None, "a weight file from dtmp train --network prior, for fast and best"),
    "denoiser_sigma": _Option(float, None, "the noise level, on the [0, 1] scale, that your network was trained at"),
    "denoiser_predicts": _Option(str, None, "what a checkpoint's layers give: noise, image or residual"),
}
_COMMON = {
    "device": _Option(str, "auto", "cpu, cuda or cuda:N; auto takes CUDA where there is one"),
    "quiet": _Option(bool, False, "show no progress bar"),
}
_ALL = READING | MEASURING | SOLVING | _COMMON
_SETTINGS = {field.name for method in methods.BY_NAME.values() for field in dataclasses.fields(method)}


def add(parser: argparse.ArgumentParser, *groups: dict[str, _Option]) -> None:
    """Give a command the options of `groups`, and those that all commands have."""
    for group in (*groups, _COMMON):
        for name, option in group.items():
            flag = "--" + name.replace("_", "-")
            if option.kind is bool:
                parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=option.help)
            else:
                default = "" if option.default is None else f" (default: {option.default})"
                parser.add_argument(flag, type=option.kind, help=option.help + default)
    parser.add_argument("--config", type=Path, help="a TOML file of these options and of the method's settings")


def _check_config(path: Path, config: dict[str, Any]) -> None:
    for key, value in config.items():
        if key not in _ALL and key not in _SETTINGS:
            raise ValueError(
                f"{path} has the unknown key {key!r}; the keys are {', '.join(sorted({*_ALL, *_SETTINGS}))}"
            )
        if key in _ALL and type(value) not in ((int, float) if _ALL[key].kind is float else (_ALL[key].kind,)):
            raise ValueError(f"{key} in {path} must be of type {_ALL[key].kind.__name__}, got {value!r}")


def _device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    if not re.fullmatch(r"cpu|cuda(:\d+)?", name):
        raise ValueError(f"unknown device {name!r}; use cpu, cuda or cuda:N")
    device = torch.device(name)
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device {name!r} is not there: torch sees {torch.cuda.device_count()} CUDA devices")
    return device


def complete(args: argparse.Namespace) -> None:
    """Fill in from the config, and then from the defaults, what no flag gave."""
    config = read_config(args.config) if args.config else {}
    from_config = [key for key in (*plugins.KEYS, "roi") if key in config and getattr(args, key, None) is None]
    args.folders = dict.fromkeys(from_config, args.config and args.config.parent)  # where their files are sought
    if isinstance(config.get("roi"), list):
        config["roi"] = ",".join(map(str, config["roi"]))
    if isinstance(config.get("save"), list):
        config["save"] = ",".join(map(str, config["save"]))
    _check_config(args.config, config)
    for name, option in _ALL.items():
        if getattr(args, name, None) is None:
            setattr(args, name, config.get(name, option.default))
    args.settings = {name: getattr(args, name, config.get(name)) for name in sorted(_SETTINGS)}
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and args.command != "separate":
        raise ValueError("only `dtmp separate` runs on several processes")
    args.device = _device(args.device)


def method_of(args: argparse.Namespace) -> AnyMethod:
    """The method that the options ask for."""
    settings = dict(args.settings)
    for key in plugins.KEYS:
        if settings[key] is not None and not callable(settings[key]):
            trained = (args.denoiser_sigma, args.denoiser_predicts) if key == "image_denoiser" else ()
            settings[key] = plugins.load(key, settings[key], args.folders.get(key, Path()), *trained)
    if isinstance(settings["warm_up_method"], str):
        settings["warm_up_method"] = methods.resolve(settings["warm_up_method"], {}, "offline")
    return methods.resolve(args.method, settings, "online" if args.online else "offline")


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


def footage_of(args: argparse.Namespace) -> Footage:
    """The frames that the options ask for."""
    chosen: dict[str, Any] = {name: getattr(args, name) for name in READING}
    return Footage(args.input, **chosen | {"size": size_of(args)})


def is_live(args: argparse.Namespace) -> bool:
    """Whether the input is a pipe, and is solved as it comes."""
    return args.online and getattr(args, "input", None) is not None and files.is_live(args.input)


def stem_of(args: argparse.Namespace) -> str:
    """What outputs are named after."""
    if str(args.input) == "-":
        return "stdin"
    return args.input.stem if args.command == "separate" or files.is_live(args.input) else args.input.resolve().stem
