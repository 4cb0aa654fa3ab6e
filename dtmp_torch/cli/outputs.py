"""The output folder: it appears whole, and never at the cost of something that is not ours."""

import argparse
import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path

from dtmp_torch._support import files
from dtmp_torch.cli import options
from dtmp_torch.cli.report import FIGURES, MASKS, OBJECT_COLUMNS, OBJECTS, SHEET, VIDEO, Report

STATE = "state.npz"
_PRODUCTS = (MASKS, VIDEO, SHEET, OBJECTS, FIGURES)


def _check_target(folder: Path, inputs: tuple[Path | None, ...]) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"the output {folder} is a file; give a folder")
    present = [name for name in _PRODUCTS if (folder / name).exists()]
    for name in present:
        files.refuse_overwrite(folder / name, *inputs)
    if present and not (FIGURES in present and '"dtmp_torch"' in (folder / FIGURES).read_text(errors="replace")):
        raise FileExistsError(f"{folder / present[0]} exists and is not from an earlier run; choose another --output")
    if OBJECTS in present and not (folder / OBJECTS).read_bytes().startswith(OBJECT_COLUMNS.encode()):
        raise FileExistsError(f"{folder / OBJECTS} exists and is not from an earlier run; choose another --output")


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
def reporting(args: argparse.Namespace, fps: float | None) -> Iterator[Report]:
    """Yield a report that is moved into the output folder if the block ends well.

    Otherwise it is removed, unless it is a stream that was interrupted, or that has got far enough to be missed.
    """
    roi = options.roi_of(args)
    _check_target(args.output, (getattr(args, "input", None), args.config, roi if isinstance(roi, Path) else None))
    place = _workplace(args)
    resumed = (place / STATE).exists()
    report = Report(place, fps, args.min_area)
    try:
        yield report
        args.output.mkdir(parents=True, exist_ok=True)
        shutil.move(place / FIGURES, args.output / FIGURES)  # first, since it marks the folder as ours
        shutil.rmtree(args.output / MASKS, ignore_errors=True)
        for name in _PRODUCTS[:-1]:
            shutil.move(place / name, args.output / name)
    except BaseException as error:
        report.abandon()
        if (place / STATE).exists() and (resumed or report.tally.segments > 1 or not isinstance(error, ValueError)):
            error.add_note(f"what is done is in {place}; --resume goes on from there")
        else:
            shutil.rmtree(place, ignore_errors=True)
        raise
    shutil.rmtree(place)
