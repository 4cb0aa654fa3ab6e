"""The output folder: it appears whole, and never at the cost of something that is not ours."""

import argparse
import contextlib
import json
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from dtmp_torch import __version__
from dtmp_torch._support import files
from dtmp_torch._support.errors import add_note
from dtmp_torch.cli import options, saving
from dtmp_torch.cli.logs import EVENTS, FIRST_COLUMNS, OBJECTS, TIMELINE, TRACKS
from dtmp_torch.cli.report import FIGURES, MASKS, SHEET, VIDEO, Report, Wishes

STATE = "state.npz"
_PRODUCTS = (MASKS, VIDEO, SHEET, OBJECTS, FIGURES)
_OF_TRACKING = (TRACKS, EVENTS, TIMELINE)  # the first releases wrote none, so beside their figures these are a user's


def _saved_before(folder: Path) -> list[str] | None:
    """What an earlier run left in a folder beside the products, or None if there was no such run."""
    with contextlib.suppress(OSError, ValueError, TypeError):
        figures = json.loads((folder / FIGURES).read_bytes())
        if isinstance(figures, dict) and "dtmp_torch" in figures:
            saved = [file for name, file in saving.FILES.items() if name in figures.get("saved", ())]
            return [*saved, *_OF_TRACKING] if "counts" in figures else saved
    return None


def _check_target(folder: Path, extras: list[str], inputs: tuple[Path | None, ...]) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file; give a folder")
    before = _saved_before(folder)
    ours = [] if before is None else [*_PRODUCTS, *before]
    if OBJECTS in ours and (folder / OBJECTS).is_file():
        with (folder / OBJECTS).open("rb") as file:
            ours = ours if file.readline().startswith(FIRST_COLUMNS.encode()) else [x for x in ours if x != OBJECTS]
    present = [name for name in (*_PRODUCTS, *extras, *(before or ())) if (folder / name).exists()]
    for name in present:
        files.refuse_overwrite(folder / name, *inputs)
    for name in present:
        if name not in ours:
            raise FileExistsError(f"{folder / name} exists and is not from an earlier run; choose another --output")
    for path in sorted((folder / MASKS).glob("[!.]*")):
        if not re.fullmatch(r"bin\d+\.png|Thumbs\.db", path.name):
            raise FileExistsError(f"{path} is not from an earlier run, and would be lost; choose another --output")


def _clear(folder: Path) -> None:
    """Remove what an earlier run left, but for the figures, which mark the folder as ours."""
    for name in (VIDEO, SHEET, OBJECTS, *(_saved_before(folder) or ())):
        (folder / name).unlink(missing_ok=True)
    shutil.rmtree(folder / MASKS, ignore_errors=True)


@contextlib.contextmanager
def _in_place(args: argparse.Namespace, wishes: Wishes) -> Iterator[Report]:
    """A live run writes straight into the output folder, where another program can follow it."""
    if args.resume:
        raise ValueError("--resume cannot read a pipe again; leave it out")
    args.output.mkdir(parents=True, exist_ok=True)
    _clear(args.output)
    unfinished = {"dtmp_torch": __version__, "unfinished": True, "saved": wishes.saved, "counts": None}
    (args.output / FIGURES).write_text(json.dumps(unfinished), "utf-8")
    report = Report(args.output, wishes)
    try:
        yield report
    finally:
        report.abandon()
        report.tidy()


def _workplace(args: argparse.Namespace) -> Path:
    """Where the output is built. A stream's place has a fixed name, so that --resume finds it."""
    folder = args.output.resolve()
    if not args.online:
        if args.resume:
            raise ValueError("--resume goes on with a stream; add --online")
        return files.scratch_beside(folder / "report" if folder.is_dir() else folder)
    place = folder.with_name(folder.name + ".partial")
    if place.exists() and not args.resume:
        raise FileExistsError(f"{place} holds an unfinished run; add --resume to go on with it, or delete it")
    if place.exists() and not (place / MASKS).is_dir() and any(place.iterdir()):
        raise FileExistsError(f"{place} exists and is not from an earlier run; choose another --output")
    return place


@contextlib.contextmanager
def reporting(args: argparse.Namespace, fps: float | None, shape: tuple[int, int]) -> Iterator[Report]:
    """Yield a report that is moved into the output folder if the block ends well.

    Otherwise it is removed, unless it is a stream that was interrupted, or that has got far enough to be missed.
    """
    roi, saved = options.roi_of(args), saving.chosen(args.save)
    wishes = Wishes(args.fps or fps, args.min_area, saved, options.tracker_of(args, shape))
    extras, sources = (
        [*map(saving.FILES.__getitem__, saved), *_OF_TRACKING],
        map(vars(args).get, ("input", "patterns", "mask")),
    )
    _check_target(args.output, extras, (*sources, args.config, roi if isinstance(roi, Path) else None))
    if options.is_live(args):
        with _in_place(args, wishes) as report:
            yield report
        return
    place = _workplace(args)
    resumed = (place / STATE).exists()
    report = Report(place, wishes)
    try:
        yield report
        args.output.mkdir(parents=True, exist_ok=True)
        _clear(args.output)
        for name in (FIGURES, *_PRODUCTS[:-1], *extras):  # the figures first, since they mark the folder as ours
            shutil.move(place / name, args.output / name)
    except BaseException as error:
        report.abandon()
        if (place / STATE).exists() and (resumed or report.tally.segments > 1 or not isinstance(error, ValueError)):
            add_note(error, f"what is done is in {place}; --resume goes on from there")
        else:
            shutil.rmtree(place, ignore_errors=True)
        raise
    shutil.rmtree(place)
