"""The list of what a run wrote, which its `figures.json` holds. Nothing else is ever deleted."""

import bisect
import contextlib
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

from dtmp_torch import __version__
from dtmp_torch._support import checks, files
from dtmp_torch.cli import saving
from dtmp_torch.cli.saving import CLIPS, MASKS

FIGURES, STATE, WEIGHTS = "figures.json", "state.npz", "mask_weights.npz"
PIECES, PROGRESS = "video_pieces", "progress.json"  # the folder in which a live run works, and how far it has come
OF_TEACHING, OF_LIVE_RUNS = (WEIGHTS, "mask_weights.changes.png"), (STATE, PROGRESS, PIECES)
_KNOWN = {*saving.USUAL.values(), *saving.EXTRA.values(), *OF_TEACHING, *OF_LIVE_RUNS} - {MASKS}
_MASK = re.compile(r"bin(\d+)\.png")
_SCRATCH = re.compile(
    r"(video|overlay|clip)\d{6,}\.mp4|\.(video|overlay|clip|mask|progress)|\.\w+\.[0-9a-f]{8}\.partial\.\w+"
)


class Inventory(NamedTuple):
    """What a run left in a folder, beside its figures."""

    names: set[str]
    edges: list[int] | None  # the numbers at which runs of its masks begin and end; None if it never came to list them
    live: bool  # whether its input was a pipe, so that it cannot be made again

    def has_mask(self, path: Path) -> bool:
        found = _MASK.fullmatch(path.name)
        return found is not None and (self.edges is None or bisect.bisect_right(self.edges, int(found[1])) % 2 == 1)

    def claim(self, folder: Path) -> None:
        """Write figures that say which files there may be, for as long as the folder is neither old nor new."""
        listed = {"live": self.live, "files": sorted(self.names)}
        write_figures(folder, {"dtmp_torch": __version__, "unfinished": True, **listed})


def write_figures(folder: Path, figures: dict[str, Any]) -> None:
    with files.atomic(folder / FIGURES) as scratch:
        scratch.write_text(json.dumps(figures, indent=2) + "\n", "utf-8")


def masks_in(folder: Path) -> list[Path]:
    """The files there that are named as a run names its masks."""
    return [path for path in (folder / MASKS).glob("*") if _MASK.fullmatch(path.name)]


def strangers_in(folder: Path) -> list[Path]:
    """The files among a run's clips that no run wrote."""
    return [path for path in (folder / CLIPS).glob("[!.]*") if not _SCRATCH.fullmatch(path.name)]


def listing(folder: Path, names: list[str]) -> dict[str, Any]:
    """The entries of the figures that `read` reads, for those of these files that are there, and the masks."""
    masks = ",".join(f"{first}-{last}" for first, last in checks.runs([int(x.stem[3:]) for x in masks_in(folder)]))
    return {"files": [name for name in names if name != MASKS and (folder / name).exists()], "masks": masks}


def _with_a_list(figures: dict[str, Any]) -> dict[str, Any]:
    """Figures that have none imply it."""
    names = [
        *list(saving.USUAL.values())[: None if "counts" in figures else 3],
        *map(saving.EXTRA.get, figures.get("saved", ())),
    ]
    source = Path(figures.get("input") or ".")
    live = "unfinished" in figures or files.is_live(source) or source.is_relative_to("/dev")
    return {"files": names, "live": live} | figures


def read(folder: Path) -> Inventory | None:
    """None if no run has written there."""
    with contextlib.suppress(OSError, ValueError, TypeError, AttributeError, RecursionError):
        if "dtmp_torch" in (figures := _with_a_list(json.loads((folder / FIGURES).read_bytes()))):
            edges = [int(x) + i % 2 for i, x in enumerate(re.findall(r"\d+", figures.get("masks", "")))]
            return Inventory({*figures["files"]} & _KNOWN, edges or None, bool(figures["live"]))
    return None


def remove(folder: Path, names: set[str]) -> None:
    """Delete these files of a run, and its scratch files. A folder that holds anything else stays."""
    for name in names:
        if name in (PIECES, CLIPS, "."):
            for path in filter(lambda path: _SCRATCH.fullmatch(path.name), (folder / name).glob("*")):
                path.unlink()
        with contextlib.suppress(OSError):
            (folder / name).rmdir() if name in (PIECES, CLIPS, MASKS, ".") else (folder / name).unlink()
