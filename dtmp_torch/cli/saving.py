"""The outputs that `--save` and `--only` name, and arrays that grow by a frame at a time."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dtmp_torch.cli.logs import EVENTS, OBJECTS, TIMELINE, TRACKS

VIDEO, SHEET, MASKS, OVERLAY, CLIPS = "separated.mp4", "contact_sheet.png", "masks", "overlay.mp4", "clips"
ARRAYS = {name: f"{name}.npy" for name in ("frames", "background", "foreground", "probability", "mask")}
EXTRA = ARRAYS | {"overlay": OVERLAY, "clips": CLIPS}
USUAL = {"video": VIDEO, "sheet": SHEET, "objects": OBJECTS, "tracks": TRACKS, "events": EVENTS, "timeline": TIMELINE}
USUAL |= {"masks": MASKS}
_HEADER = 128  # bytes. numpy leaves room in its header for the first axis to grow


def _named(flag: str, names: str | None, known: dict[str, str]) -> list[str]:
    """The files of some names, which may be in the singular or the plural."""
    files = {form: file for name, file in known.items() for form in (name.removesuffix("s"), f"{name}s")} | known
    given = [name.strip() for name in (names or "").split(",") if name.strip()]
    if unknown := [name for name in given if name.lower() not in files]:
        raise ValueError(f"--{flag} takes some of {','.join(known)}; got {unknown[0]!r}")
    return [files[name.lower()] for name in given]


def chosen(save: str | None, only: str | None) -> list[str]:
    """The files and folders that a run is to write."""
    found = {*_named("save", save, EXTRA), *(USUAL.values() if only is None else _named("only", only, USUAL | EXTRA))}
    return [file for file in (USUAL | EXTRA).values() if file in found]


def missing(picture: Tensor) -> Tensor:
    """What stands for a frame that was passed over: NaN, or an empty mask."""
    return torch.full_like(picture, torch.nan if picture.is_floating_point() else False)


def put(path: Path, index: int, written: int, picture: Tensor) -> None:
    """Write frame `index` of a `.npy` file whose first `written` are final, and end it there. Any gap is `missing`."""
    array = picture.detach().cpu().numpy().astype("<f4" if picture.is_floating_point() else bool)
    with path.open("rb+" if path.exists() else "wb") as file:
        if written and file.seek(0, 2) < _HEADER + written * array.nbytes:
            raise ValueError(f"{path} lacks frames that were solved before the run was interrupted; start it again")
        file.seek(_HEADER + written * array.nbytes)
        for _ in range(written, index):
            file.write(missing(torch.from_numpy(array)).numpy().tobytes())
        file.write(array.tobytes())
        file.truncate()
        file.seek(0)
        shape = (index + 1, *array.shape)
        np.lib.format.write_array_header_1_0(file, {"descr": array.dtype.str, "fortran_order": False, "shape": shape})
        assert file.tell() == _HEADER
