"""The output folder: it has one writer, appears whole, and never costs what cannot be made again."""

import argparse
import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

import filelock

from dtmp_torch._support import files
from dtmp_torch._support.errors import add_note
from dtmp_torch.cli import inventory, options, saving
from dtmp_torch.cli.inventory import FIGURES, PIECES, PROGRESS, STATE, Inventory
from dtmp_torch.cli.report import Report, Wishes
from dtmp_torch.cli.saving import CLIPS, MASKS


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Lock the folder and its place in its parent: it may not be there yet, and the parent may be closed to us."""
    files.scratch_beside(folder / "_" if folder.is_dir() else folder)  # it makes the parent
    with contextlib.ExitStack() as stack:
        for path in (folder.parent / f".{folder.name[:200]}.lock", folder / ".dtmp.lock"):
            if os.access(path.parent, os.W_OK):
                try:
                    stack.enter_context(filelock.FileLock(path, timeout=0))
                except filelock.Timeout:
                    raise FileExistsError(f"another run is writing {folder}; choose another --output") from None
                if os.name == "posix":  # elsewhere the lock removes its file itself
                    stack.callback(path.unlink, missing_ok=True)
        yield


def _goes_on(args: argparse.Namespace) -> bool:
    return args.resume and options.is_live(args) and (args.output / PROGRESS).exists()


def _check_target(args: argparse.Namespace, names: set[str]) -> Inventory:
    """What an earlier run left, if the folder can take these files."""
    folder, roi = args.output, options.roi_of(args)
    weights = args.folders.get("mask_weights", Path()) / args.mask_weights if args.mask_weights else None
    inputs = (
        *map(vars(args).get, ("input", "patterns", "mask", "config")),
        weights,
        roi if isinstance(roi, Path) else None,
    )
    before = inventory.read(folder)
    ours = {*before.names, FIGURES, MASKS} if before else set()
    present = [name for name in sorted({*names, *ours, FIGURES, MASKS}) if os.path.lexists(folder / name)]
    for name in present:
        files.refuse_overwrite(folder / name, *inputs)
    foreign = [folder / name for name in present if name not in ours]
    masks = (path for path in (folder / MASKS).glob("[!.]*") if path.name != "Thumbs.db")
    foreign += inventory.strangers_in(folder) if CLIPS in names else []
    if foreign := foreign or [path for path in masks if not (before and before.has_mask(path))]:
        raise FileExistsError(f"{foreign[0]} exists and is not from an earlier run; choose another --output")
    if before and before.live and not (args.overwrite or _goes_on(args)):
        raise FileExistsError(
            f"{folder} holds the results of a live run, which cannot be made again; choose another --output, "
            "or add --overwrite, or --resume to go on with it"
        )
    return before or Inventory(set(), [], False)


def _clear(args: argparse.Namespace, names: set[str], kept: set[str]) -> None:
    """Make room for these files. Of an earlier run's, the `kept` are about to be replaced, or just have been."""
    before, folder = _check_target(args, names), args.output
    Inventory(before.names | names, None, False).claim(folder)
    inventory.remove(folder, before.names - kept)
    for path in inventory.masks_in(folder):
        if path.name not in kept:
            path.unlink()
    if MASKS in saving.chosen(args.save, args.only):
        (folder / MASKS).mkdir(exist_ok=True)
    else:
        inventory.remove(folder, {MASKS})


@contextlib.contextmanager
def _in_place(args: argparse.Namespace, wishes: Wishes, names: set[str]) -> Iterator[Report]:
    """A live run writes straight into the output folder, where another program can follow it."""

    goes_on = _goes_on(args)

    def begin() -> None:
        if not goes_on:
            _clear(args, names, set())
        Inventory(names, None, True).claim(args.output)
        (args.output / PIECES).mkdir(exist_ok=True)

    report = Report(args.output, args.output / PIECES, wishes, begin, goes_on)
    try:
        yield report
    finally:
        report.abandon()
        if report.figures is not None and PIECES not in report.figures["files"]:
            inventory.remove(args.output, {PIECES})


def _workplace(args: argparse.Namespace) -> Path:
    """Where the output is built. A stream's place has a fixed name, so that --resume finds it."""
    folder = args.output.resolve()
    if not args.online:
        return files.scratch_beside(folder / "report" if folder.is_dir() else folder)
    place = folder.with_name(folder.name + ".partial")
    if place.exists() and any(place.iterdir()):
        if not (place / MASKS).is_dir():
            raise FileExistsError(f"{place} exists and is not from an earlier run; choose another --output")
        if not args.resume:
            raise FileExistsError(f"{place} holds an unfinished run; add --resume to go on with it, or delete it")
    return place


def _publish(args: argparse.Namespace, place: Path) -> None:
    """Move a finished report into the output folder. If this is cut short at any point, it can be done again."""
    done, figures = inventory.read(place), json.loads((place / FIGURES).read_bytes())
    assert done is not None
    masks = {path.name for path in inventory.masks_in(args.output) if done.has_mask(path)}
    _clear(args, done.names, done.names | masks)
    if (place / CLIPS).exists():
        inventory.remove(args.output, {CLIPS})
    done._replace(live=options.is_piped(args)).claim(args.output)
    for path in (*(place / name for name in done.names), *filter(done.has_mask, inventory.masks_in(place))):
        if path.exists():
            shutil.move(path, args.output / path.relative_to(place))
    inventory.write_figures(args.output, figures)


def _discard(place: Path, names: set[str]) -> None:
    (place / STATE).unlink(missing_ok=True)  # first: without it, a run starts again
    for path in inventory.masks_in(place):
        path.unlink()
    for part in (names | {FIGURES}, {"."}, {MASKS}, {"."}):  # the masks' folder marks the place as ours
        inventory.remove(place, part)


@contextlib.contextmanager
def _aside(args: argparse.Namespace, wishes: Wishes, names: set[str]) -> Iterator[Report]:
    """Any other run is moved there when it has ended well. One that has not is kept if it would be missed."""
    place = _workplace(args)
    if not (resumed := (place / STATE).exists()):
        _discard(place, names)
    (place / MASKS).mkdir(parents=True, exist_ok=True)
    report = Report(place, place, wishes)
    try:
        yield report
        _publish(args, place)
    except BaseException as error:
        report.abandon()
        worth_it = resumed or report.tally.segments > 1 or report.figures or not isinstance(error, ValueError)
        if (place / STATE).exists() and worth_it:
            add_note(error, f"what is done is in {place}; --resume goes on from there")
        elif report.figures:
            add_note(error, f"what is not in {args.output} yet is in {place}")
        else:
            _discard(place, names)
        raise
    _discard(place, names)


@contextlib.contextmanager
def reporting(args: argparse.Namespace, fps: float | None, shape: tuple[int, int]) -> Iterator[Report]:
    """Yield a report that ends up in the output folder."""
    if args.resume and not args.online:
        raise ValueError("--resume goes on with a stream; add --online")
    if args.output.exists() and not args.output.is_dir():
        raise NotADirectoryError(f"the output {args.output} is a file; give a folder")
    wanted, live = saving.chosen(args.save, args.only), options.is_live(args)
    wanted += inventory.OF_TEACHING * (args.extractor is not None)
    wishes = Wishes(args.fps or fps, args.min_area, wanted, options.tracker_of(args, shape))
    names = {*wanted, *inventory.OF_LIVE_RUNS * live} - {MASKS}
    with _locked(args.output.resolve()):
        _check_target(args, names)
        with (_in_place if live else _aside)(args, wishes, names) as report:
            yield report
