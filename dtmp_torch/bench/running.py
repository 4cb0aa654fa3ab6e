"""Planning a benchmark's cells, and running those that no earlier run or other process has."""

import contextlib
import hashlib
import importlib.metadata
import json
import os
import shutil
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

import torch
from tqdm import tqdm

from dtmp_torch import __version__
from dtmp_torch._support import checks, files, libraries
from dtmp_torch._support.files import PathLike
from dtmp_torch.bench import cells, identity, report, videos
from dtmp_torch.bench.cells import Cell, Row
from dtmp_torch.bench.entrants import PEERS, SELF_TAUGHT, Camera, Entrant, SelfTaught, entrant_of, installed_peers
from dtmp_torch.bench.report import Report
from dtmp_torch.bench.timing import device_name, machine
from dtmp_torch.methods import Choice
from dtmp_torch.methods.base import Method
from dtmp_torch.training import extractors

__all__ = ["benchmark"]

_BUDGET, _QUICK_BUDGET = 600.0, 5.0
_WARM_UP, _QUICK_WARM_UP = 50, 30


def usual_methods(quick: bool) -> list[str]:
    return ["fast", "subtractor"] if quick else ["fast", "best", *installed_peers()]


def _entrants(methods: Mapping[str, Choice] | Sequence[str]) -> dict[str, Entrant]:
    named = (
        methods
        if isinstance(methods, Mapping)
        else {x: x for x in ([methods] if isinstance(methods, str) else methods)}
    )
    if not named or not all(isinstance(name, str) and name for name in named):
        raise ValueError(f"methods must be names, or a dict from names to methods; got {methods!r}")
    found: dict[str, Entrant] = {name: entrant_of(choice) for name, choice in named.items()}
    if wrong := [name for name, each in found.items() if (name in PEERS or isinstance(each, str)) and name != each]:
        raise ValueError(f"{', '.join(PEERS)} are the peers, and each goes by its own name; rename {wrong[0]!r}")
    return found


def own_device(device: torch.device | str | None) -> torch.device:
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if device.type != "cuda" or device.index is not None:
        return device
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % max(torch.cuda.device_count(), 1))


def _machine(device: torch.device) -> dict[str, Any]:
    """The same for all the processes of one machine."""
    versions = {"dtmp_torch": __version__, "code": identity.of_the_package()}
    for name in ("numpy", "triton", "opencv-python", "opencv-python-headless"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return machine(device) | {"device": f"{device.type} ({device_name(device)})"} | versions


def _masks_of(cell: Cell, output: Path) -> Path:
    run = f"{quote(cell.name, '+ ')}_{cell.camera.rate:g}"
    return output / "masks" / run / "results" / quote(cell.video.category, " ").replace(".", "%2E") / cell.video.name


def _measured(cell: Cell, masks: Path | None, quiet: bool) -> Row:
    """A failure is a row too. The masks appear at once, when the cell is done."""
    total = min(cell.video.length, cell.camera.warm_up + cells.QUICK_FRAMES) if cell.quick else cell.video.length
    with contextlib.ExitStack() as stack:
        bar = stack.enter_context(tqdm(None, str(cell), total, False, unit="frame", disable=quiet or None))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "the camera is lost")  # the scores say so
        scratch = None
        if masks is not None:
            masks.parent.mkdir(parents=True, exist_ok=True)
            (scratch := files.scratch_beside(masks)).mkdir()
            stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        try:
            with torch.no_grad():
                row = cells.measure(cell, scratch, bar.update)
        except Exception as error:
            warnings.warn(f"{cell} failed: {error}", stacklevel=6)
            return cell.row() | {"error": f"{type(error).__name__}: {error}"}
        if masks is not None and scratch is not None:
            shutil.rmtree(masks, ignore_errors=True)
            scratch.rename(masks)
    return row


def _stored(cell: Cell, path: Path, masks: Path | None, retries: bool, quiet: bool) -> Row:
    """A cell's row, which is measured unless it is at `path`. Masks count if a note beside them names that file."""
    note = None if masks is None else masks.with_name(f".{masks.name}.cell")
    if path.exists():
        row: Row = json.loads(path.read_text("utf-8"))
        has_masks = (
            masks is None or note is None or (masks.is_dir() and note.exists() and note.read_text() == path.name)
        )
        if not retries or (has_masks and not row["error"]):
            return row
    report.write_text(path, json.dumps(row := _measured(cell, masks, quiet)))
    if note is not None and not row["error"]:
        report.write_text(note, path.name)
    if not quiet:
        tqdm.write(f"{cell}: " + (row["error"] or f"{row['frames']} frames at {row['fps']:.4g} FPS"))
    return row


def _rows(plan: Mapping[str, Cell], output: Path, with_masks: bool, quiet: bool) -> list[Row]:
    """A process takes each cell that is free, and then waits for those that others hold."""
    found, filelock = dict[str, Row](), libraries.need("filelock")
    for waits in (False, True):
        left = [key for key in plan if key not in found]
        for key in tqdm(left, "cells", leave=False, unit="cell", disable=quiet or None):
            path, masks = output / "cells" / f"{key}.json", _masks_of(plan[key], output) if with_masks else None
            with contextlib.suppress(filelock.Timeout), filelock.FileLock(path.with_suffix(".lock"), -waits):
                found[key] = _stored(plan[key], path, masks, not waits, quiet)
    return [found[key] for key in plan]


def benchmark(
    root: PathLike | None,
    methods: Mapping[str, Choice] | Sequence[str] | None = None,
    *,
    rates: Sequence[float] = (0.1,),
    color: bool = False,
    device: torch.device | str | None = None,
    categories: Sequence[str] | None = None,
    output: PathLike | None = None,
    budget: float | Mapping[str, float] | None = None,
    warm_up: int | None = None,
    seed: int = 0,
    videos_in: Mapping[str, str] | None = None,
    quick: bool = False,
    masks: bool = False,
    generated: bool = False,
    off_grid: bool = False,
    compile: bool = False,
    graph: bool = False,
    quiet: bool = False,
    self_teach: bool = False,
    teacher: extractors.Teacher = extractors.DEFAULT,
) -> Report:
    """Stream every video under a folder through each method, and score and time it by the rules of CDnet 2014.

    Args:
        root: CDnet, or any folder whose videos are folders with `input/` and perhaps `groundtruth/`.
        methods: a dict from names to anything that `separate` takes as a method, or a list of our names. The peers
            "subtractor", "mog2" and "knn" see the full frames. When None: "fast", "best" and the peers.
        rates: measurements per pixel.
        color: keep the colour.
        device: a GPU if there is one, when None. Under torchrun each process takes its own.
        categories: run only these.
        output: a folder for the tables and the plots. A run resumes from it, and processes share the work through it.
        budget: the seconds of steps after which a method leaves a video, 600 when None; or those by the method's name.
        warm_up: the frames that are solved offline first; 50 when None, and at most half of a video.
        seed: of the patterns.
        videos_in: the category to file a video under, by the video's name.
        quick: take only a short excerpt of each video, with a budget of 5 s and by default "fast" and "subtractor".
        masks: write the masks into `output`, as CDnet takes them.
        generated: time a generated scene for each of CDnet's categories that has no video.
        off_grid: crop the frames, so that JPEG's blocks lie elsewhere.
        compile: as for `OnlineSeparator`, for the methods that take it.
        graph: the same.
        quiet: show no progress.
        self_teach: run each of our streams again as "NAME self-taught", with a mask that teaches itself as it goes.
        teacher: for those, as for `teach_mask`.
    """
    entrants, own = _entrants(usual_methods(quick) if methods is None else methods), own_device(device)
    listed = checks.listed(rates)
    listed = listed if isinstance(listed, Sequence) else [listed]
    rates = list(dict.fromkeys(checks.number("each rate", rate, 0, 1, above=True) for rate in listed))
    warm_up = (_QUICK_WARM_UP if quick else _WARM_UP) if warm_up is None else checks.integer("warm_up", warm_up, 0)
    given = budget if isinstance(budget, Mapping) else {} if budget is None else dict.fromkeys(entrants, budget)
    budgets = {name: given.get(name, _QUICK_BUDGET if quick else _BUDGET) for name in entrants}
    budgets = {name: x if x == torch.inf else checks.number("budget", x, above=True) for name, x in budgets.items()}
    if self_teach:
        extractors.extractor_of(teacher)  # so that a missing one is an error now, and not in every cell
        for name, method in list(entrants.items()):
            if isinstance(method, Method) and "online" in method.modes:
                entrants[f"{name} {SELF_TAUGHT}"], budgets[f"{name} {SELF_TAUGHT}"] = (
                    SelfTaught(method, teacher),
                    budgets[name],
                )
    if not rates or (masks and (output is None or off_grid)) or (compile and graph):
        raise ValueError(
            "give at least one rate, and not both compile and graph; masks need an output, and whole frames"
        )
    if output is None and int(os.environ.get("WORLD_SIZE", 1)) > 1:
        raise ValueError("several processes share the work through a folder; give output")
    found = videos.find(None if root is None else Path(root), videos_in or {}, generated)
    categories = [categories] if isinstance(categories, str) else categories
    if unknown := set(categories or ()) - (known := dict.fromkeys(video.category for video in found)).keys():
        raise ValueError(f"there is no video of the category {min(unknown)!r}; choose from {', '.join(known)}")

    settings = {"color": color, "warm_up": warm_up, "seed": checks.integer("seed", seed, 0), "quick": quick}
    settings |= {"off_grid": off_grid, "compile": compile, "graph": graph}
    described = {name: identity.described(entrant) for name, entrant in entrants.items()}
    setup, plan = {"machine": _machine(own), "settings": settings}, {}
    for video in (video for video in found if not categories or video.category in categories):
        data = video.category, video.name, video.stands_in, video.folder and identity.of_folder(video.folder)
        for name, entrant in entrants.items():
            for rate in [1.0] if isinstance(entrant, str) else rates:
                key = json.dumps([setup, data, name, described[name], rate, budgets[name]]).encode()
                camera = Camera(rate, seed, warm_up, own, compile, graph)
                cell = Cell(video, name, entrant, camera, budgets[name], color, off_grid, quick)
                plan[hashlib.sha256(key).hexdigest()[:24]] = cell
    setup |= {"methods": described, "budgets": {name: None if x == torch.inf else x for name, x in budgets.items()}}

    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if output is None else output)
        stack.enter_context(torch.cuda.device(own if own.type == "cuda" else -1))
        (folder / "cells").mkdir(parents=True, exist_ok=True)
        done = Report(_rows(plan, folder, masks, quiet), setup)
        if output is not None and int(os.environ.get("RANK", 0)) == 0:
            report.write(done, folder)
    return done
