"""Every command's arguments. The shared options are also the keys of a config.

Nothing here imports torch, which takes seconds, so help and mistakes in a command line are answered at once.
"""

import argparse
import re
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple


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
    "method": _Option(str, "fast", "one of fast, best, paper, tmp, sparcs, corpca, corpca-of, or module:name"),
    "online": _Option(bool, False, "solve frame by frame, in constant memory"),
    "resume": _Option(bool, False, "with --online, go on with an unfinished run"),
    "warm_up": _Option(int, 70, "with --online, how many frames are first solved offline"),
    "rank": _Option(int, None, "how many pictures the backgrounds are combined from"),
    "iterations": _Option(int, None, "the most iterations of an offline solve"),
    "frame_iterations": _Option(int, None, "the most iterations for one frame of a stream"),
    "noise_std": _Option(float, None, "the standard deviation of the measurements' noise; estimated when absent"),
    "mask_threshold": _Option(float, None, "the foreground probability above which a pixel is in the mask"),
    "mask_weights": _Option(str, None, "a weight file from dtmp train --network mask"),
    "roi": _Option(
        str, None, "the region of interest: LEFT,TOP,RIGHT,BOTTOM in pixels, or a picture in which it is white"
    ),
    "min_area": _Option(int, 1, "the fewest pixels that an object in objects.csv has"),
    "save": _Option(
        str, None, "also write overlay or clips, videos of the tracks, or frames,background,foreground,probability,mask"
    ),
    "only": _Option(
        str, None, "write no more than these: events,tracks,objects,masks,video,sheet,timeline or any of those"
    ),
    "timeout": _Option(float, 10.0, "the seconds of silence after which an address has dropped"),
    "reconnect": _Option(
        float,
        None,
        "with --online, for how many seconds to wait for an input that has dropped (default: inf; 10 for a FIFO)",
    ),
    "absorb_frames": _Option(float, None, "with --online, after how many frames a stopped object becomes background"),
    "fixed_camera": _Option(bool, False, "the camera never pans or zooms, though it may shake"),
    "frozen": _Option(bool, False, "with --online, stop the background from learning after the warm-up"),
    "compile": _Option(bool, False, "with --online and no CPU kernels, use torch.compile, which first takes minutes"),
    "graph": _Option(bool, False, "with --online on a GPU, replay each step as a CUDA graph"),
    "image_denoiser": _Option(str, None, "sliding-dct, wavelet, bm3d, small-net, a weight file, or module:name"),
    "video_denoiser": _Option(str, None, "module:name of a denoiser of clips, for fast and best"),
    "prior": _Option(str, None, "a weight file from dtmp train --network prior, for fast and best"),
    "denoiser_sigma": _Option(float, None, "the noise level, on the [0, 1] scale, that your network was trained at"),
    "denoiser_predicts": _Option(str, None, "what a checkpoint's layers give: noise, image or residual"),
    "denoiser_dilations": _Option(
        str, None, "those of a checkpoint's convolutions, such as 1,2,3,4,3,2,1 (default: find out)"
    ),
}
TEACHING = {
    "self_teach": _Option(bool, False, "teach the mask the input's first frames, with no labels, and go on with that"),
    "teach_frames": _Option(int, None, "how many frames that takes (default: 1000, and at most half of a file)"),
    "teacher": _Option(str, None, "a DINOv2's name or folder, or module:name (alone: facebook/dinov2-small)"),
}
TRACKING = {
    "lines": _Option(dict, None, "count what crosses the line NAME=X1,Y1,X2,Y2; give it once for each"),
    "zones": _Option(dict, None, "watch the zone NAME=LEFT,TOP,RIGHT,BOTTOM or NAME=X1,Y1,X2,Y2,X3,Y3,...; likewise"),
    "fps": _Option(float, None, "frames a second, for the times of events (default: the video's own)"),
    "track_area": _Option(int, None, "the fewest pixels that begin a track (default: 0.08%% of the frame)"),
    "patience": _Option(int, None, "for how many frames an object may be out of sight and keep its identity"),
    "stop_frames": _Option(int, None, "for how many frames an object must stay in one place to have stopped"),
}
LABELS = {
    "label_background": _Option(str, None, "the value or colour R,G,B of the labels' background (default: find out)"),
    "label_ignore": _Option(str, None, "the value or colour in the labels that does not count, or none"),
}
_COMMON = {
    "device": _Option(str, "auto", "cpu, cuda, cuda:N or mps; auto takes CUDA where there is one"),
    "quiet": _Option(bool, False, "show no progress bar"),
}
ALL = READING | MEASURING | SOLVING | TEACHING | TRACKING | LABELS | _COMMON

# The flags that only some runs have a use for. The others refuse them, though a config may hold them.
OF_STREAMS = "warm_up", "frame_iterations", "absorb_frames", "frozen", "compile", "graph", "reconnect"
OF_RUNS = (
    "only",
    "timeout",
    "reconnect",
    "resume",
    "roi",
    "min_area",
    "save",
    "frozen",
    "compile",
    "graph",
    "fixed_camera",
    "mask_threshold",
)
OF_SUBTRACTORS = *OF_RUNS[:7], "fixed_camera", "mask_threshold", "mask_weights", "absorb_frames"
OF_CHECKPOINTS = "denoiser_sigma", "denoiser_predicts", "denoiser_dilations"
OF_READINGS = "patterns", "gain", "decimal", "column", "samples", "lag"
OF_SENSORS = "saturation", "calibrate"
OF_SNAPSHOTS = "mask", "mask_variable", "span", "bayer", "photons", "gains", "shift", "even", "peak", "black"
RENAMED = {"first": "start", "end": "stop", "span": "frames"}  # the flags of these

# The steps and the learning rate of each kind of training.
STOCK, OWN_FRAMES, THROUGH_SOLVER = (24_000, 0.008), (1000, 0.001), (100, 0.001)
MASK, ANNEALING = (26_000, 0.007), (11_000, 0.009)
FILES = {"small-net": "small_net.npz", "prior": "band_net.npz", "annealing": "band_net.npz", "mask": "mask_net.npz"}
RATES = [0.02, 0.05, 0.1, 0.2, 0.3, 0.5]


def _add(parser: argparse.ArgumentParser, *groups: dict[str, _Option], hidden: Sequence[str] = ()) -> None:
    """Give a command the options of `groups`, and those that all commands have."""
    for group in (*groups, _COMMON):
        for name, option in group.items():
            flag = "--" + name.replace("_", "-")
            text = option.help + f" (default: {option.default})" * (
                option.kind is not bool and option.default is not None
            )
            text = argparse.SUPPRESS if name in hidden else text
            if option.kind is bool:
                parser.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
            elif option.kind is dict:
                parser.add_argument(flag[:-1], dest=name, action="append", metavar="NAME=POINTS", help=text)
            elif name == "teacher":
                parser.add_argument(flag, nargs="?", const="", help=text)
            else:
                parser.add_argument(flag, type=option.kind, help=text)
    parser.add_argument("--config", type=Path, help="a TOML file of these options and of the method's settings")


class _Footage(argparse.Action):
    """An address may hold a password or a key, so only its scheme and its host become the input's name."""

    def __call__(self, parser: Any, args: argparse.Namespace, text: Any, flag: str | None = None) -> None:
        scheme, rest = text.partition("://")[::2]
        if rest and scheme.lower() != "file" and re.fullmatch(r"[a-zA-Z][\w+]+", scheme):
            host = re.split("[/?#]", rest.rpartition("@")[2])[0]
            args.input, args.address = Path(f"{scheme.lower()}:", host or "local"), text
        else:
            args.input = Path(text.removeprefix("file://"))


def _output(parser: argparse.ArgumentParser, text: str) -> None:
    parser.add_argument("-o", "--output", type=Path, help=text)
    parser.add_argument("--overwrite", action="store_true", help="replace an output that was recorded from a pipe")


def _demo(parser: argparse.ArgumentParser) -> None:
    _output(parser, "the folder to write (default: demo_dtmp)")
    _add(parser, MEASURING, SOLVING, TRACKING)


def _measure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", action=_Footage, help="footage, as for dtmp run")
    parser.add_argument(
        "--bits", type=int, help="store each reading in so many bits, from 1 to 16 (default: as a float)"
    )
    _output(parser, "the file to write (default: NAME.npz)")
    _add(parser, READING, MEASURING)


def _readings(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--patterns", type=Path, help="the patterns: the folder from `dtmp patterns`, or your own")
    parser.add_argument(
        "--gain", type=float, help="what one white pixel adds to a reading (default: fit the brightness)"
    )
    parser.add_argument("--decimal", choices=(".", ","), help="the decimal mark, where a CSV file leaves it unclear")
    parser.add_argument("--column", type=int, help="which column holds the readings, counted from 1")
    parser.add_argument(
        "--samples", type=int, help="how many values of a long column each pattern has (default: find out)"
    )
    parser.add_argument("--saturation", type=float, help="the reading at which the sensor clips (default: find out)")
    parser.add_argument("--lag", type=float, help="the share that a reading keeps of the last (default: find out)")
    parser.add_argument(
        "--calibrate", action=argparse.BooleanOptionalAction, help="find and correct the camera's faults (default: do)"
    )


def _snapshots(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--mask", type=Path, help="the snapshots' masks, if they have a file or a folder of their own")
    parser.add_argument("--mask-variable", help="the masks' name in their file")
    parser.add_argument("--frames", dest="span", type=int, help="the frames in a snapshot (default: one for each mask)")
    parser.add_argument("--bayer", help="the sensor's mosaic: RGGB, GRBG, GBRG or BGGR")
    parser.add_argument("--photons", type=float, help="how many photons one unit of a snapshot's reading is")
    parser.add_argument("--gains", help="for how long each mask was shown, such as 1.8,1,1,0.9 (default: find out)")
    parser.add_argument("--shift", help="by how many pixels RIGHT,DOWN the masks have slipped (default: find out)")
    parser.add_argument("--even", action="store_true", help="take a snapshot's frames to be equally bright")


def _separate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=Path,
        help="an .npz of measurements or a .mat of snapshots; with --patterns, a file of readings, a pipe or -",
    )
    _output(parser, "the folder to write (default: NAME_dtmp, with the time for a pipe)")
    _readings(parser)
    _snapshots(parser)
    parser.add_argument("--variable", help="the readings' name in a .mat or .npz file")
    # A config's start and stop are for the footage, and have had their effect when that was measured.
    parser.add_argument("--start", dest="first", type=int, help="the first frame to solve, counted from 0")
    parser.add_argument("--stop", dest="end", type=int, help="the first frame not to solve")
    _add(parser, {name: READING[name] for name in ("peak", "black")}, SOLVING, TEACHING, TRACKING)


def _footage(parser: argparse.ArgumentParser) -> None:
    text = "a video, a stack, an array, a folder of frames, a CDnet folder, an address such as rtsp://..., a pipe or -"
    parser.add_argument("input", action=_Footage, help=text)
    _output(parser, "the folder to write (default: NAME_dtmp, with the time for a live input)")


def _subtract(parser: argparse.ArgumentParser) -> None:
    _footage(parser)
    _add(parser, READING, {name: SOLVING[name] for name in OF_SUBTRACTORS}, TRACKING, LABELS)
    parser.set_defaults(online=True)


def _run(parser: argparse.ArgumentParser) -> None:
    _footage(parser)
    _add(parser, READING, MEASURING, SOLVING, TEACHING, TRACKING, LABELS)


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="the sample; without --stop, 70 frames, or 30 past the warm-up")
    parser.add_argument("--rates", "--rate", nargs="+", type=float, help=f"the rates to predict (default: {RATES})")
    parser.add_argument("--psnr", type=float, help="find the rate that gives this many dB")
    _add(parser, READING, {"snr": MEASURING["snr"]}, SOLVING, hidden=OF_RUNS)


def _train(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "input",
        type=Path,
        nargs="?",
        help="frames to fine-tune on, or for the mask measurements too; without, train as it ships",
    )
    parser.add_argument("-o", "--output", type=Path, help=f"(default: {', '.join(dict.fromkeys(FILES.values()))})")
    parser.add_argument(
        "--network",
        choices=tuple(FILES),
        default="small-net",
        help="the image denoiser, the prior of fast and best, its part for annealing, or the mask (default: small-net)",
    )
    parser.add_argument(
        "--through-solver",
        action="store_true",
        help="lower the error of the recovered frames, as the prior always does",
    )
    parser.add_argument(
        "--labels", type=Path, help="a folder of labelled frames for the mask; without, a teacher labels some"
    )
    parser.add_argument("--trust-labels", action="store_true", help="teach from labels that our own masks contradict")
    parser.add_argument("--weights", type=Path, help="start from this file, and not from the shipped weights")
    parser.add_argument(
        "--steps",
        type=int,
        help=f"(default for small-net: {STOCK[0]}, {OWN_FRAMES[0]} on frames, {THROUGH_SOLVER[0]} end to end)",
    )
    parser.add_argument("--learning-rate", type=float)
    shared = MEASURING | SOLVING | TEACHING
    _add(
        parser,
        READING,
        {name: shared[name] for name in ("rate", "seed", "method", "rank", "iterations", "warm_up", "teacher")},
        LABELS,
    )
    _readings(parser)


def _label(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", type=Path, help="footage, an .npz of measurements, or with --patterns, readings")
    parser.add_argument("-o", "--output", type=Path, help="a new folder (default: NAME_labels)")
    parser.add_argument("--count", type=int, default=10, help="how many frames to pick (default: 10)")
    shared = MEASURING | SOLVING | TEACHING
    _add(
        parser,
        READING,
        {name: shared[name] for name in ("rate", "seed", "method", "warm_up", "mask_weights", "teacher")},
    )
    _readings(parser)


def _patterns(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--size", help="the frame's WIDTHxHEIGHT")
    parser.add_argument("--frames", type=int, default=70, help="how many frames to make patterns for (default: 70)")
    parser.add_argument(
        "--scheme", choices=("pairs", "single"), default="pairs", help="each pattern with its complement, or once"
    )
    parser.add_argument(
        "--format", choices=("npy", "png"), default="npy", help="one array a frame, or one picture a pattern"
    )
    parser.add_argument("-o", "--output", type=Path, default=Path("patterns"), help="a new folder (default: patterns)")
    _add(parser, {name: MEASURING[name] for name in ("rate", "seed", "repeat")})


def _check_gpu(parser: argparse.ArgumentParser) -> None:
    report = Path("gpu_report.md")
    parser.add_argument("-o", "--output", type=Path, default=report, help=f"the report to write (default: {report})")
    parser.add_argument("--minutes", type=float, default=8.0, help="a hard limit on the whole check (default: 8)")
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, or cpu to rehearse (default: cuda)")
    parser.set_defaults(config=None, began=time.monotonic())


def _bench(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("root", nargs="?", type=Path, help="CDnet 2014, or any folder of videos that have input/ and groundtruth/")
    add("-o", "--output", type=Path, default=Path("bench_dtmp"), help="the folder to write (default: bench_dtmp)")
    add("--methods", nargs="+", help="ours, module:name, subtractor, mog2 or knn (default: fast, best and those three)")
    add("--image-denoiser", nargs="+", help="run each method with each of these; none is its own default")
    add("--rates", nargs="+", type=float, help="measurements per pixel (default: 0.1)")
    add("--categories", nargs="+", help="run only these")
    add("--budget", type=float, help="seconds after which a method leaves a video, or inf (default: 600)")
    add("--warm-up", type=int, help="frames that are solved offline first (default: 50)")
    add("--seed", type=int, help="fixes the patterns (default: 0)")
    add("--mask-weights", type=Path, help="score these weights of the mask in our methods, and not the shipped ones")
    add("--teacher", help=TEACHING["teacher"].help.partition(" (")[0])
    for flag, text in {
        "self-teach": "also run each of our methods with a mask that teaches itself",
        "color": "keep the colours",
        "quick": "take only a short excerpt of each video",
        "masks": "write the masks as CDnet takes them",
        "generated": "time a generated scene for each of CDnet's categories that has no video",
        "off-grid": "crop the frames, so that JPEG's blocks lie elsewhere",
        "compile": "compile the steps of fast",
        "graph": "replay them as a CUDA graph",
        "quiet": "show no progress",
    }.items():
        add(f"--{flag}", action="store_true", help=text)
    add("--device", default="auto", help=_COMMON["device"].help)
    add("--config", dest="plan", type=Path, help="a TOML file of these options")
    parser.set_defaults(config=None)


# Each is run by `execute` in the module of its name.
COMMANDS = {
    "demo": (_demo, "Generate a scene, measure it, and separate it."),
    "measure": (_measure, "Simulate a compressive camera on a video, and store the measurements."),
    "separate": (
        _separate,
        "Recover frames, background, foreground and masks from measurements, snapshots or a detector's readings.",
    ),
    "run": (_run, "Measure a video, separate it from the measurements alone, and score the result."),
    "subtract": (_subtract, "Find and track the objects of ordinary video, with no measurements."),
    "predict": (_predict, "Tell from a sample clip what PSNR each rate will give, and which rate a wanted PSNR needs."),
    "train": (_train, "Train the denoiser, the prior or the mask, or fine-tune on footage. Run it again to resume."),
    "label": (_label, "Pick telling frames, and write each with its mask, for you to correct and teach the mask from."),
    "patterns": (_patterns, "Write the binary patterns that a micromirror camera is to show."),
    "bench": (_bench, "Score and time methods on every video of CDnet, by category. Run it again to resume."),
    "check-gpu": (
        _check_gpu,
        "Check this machine's GPU against the CPU, time it, and write a report.",
    ),
}
