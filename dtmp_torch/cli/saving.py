"""What `--save` names, and arrays that grow by a frame at a time."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

OVERLAY = "overlay"
FILES = {name: f"{name}.npy" for name in ("frames", "background", "foreground", "probability", "mask")}
FILES[OVERLAY] = "overlay.mp4"
_HEADER = 128  # bytes. numpy leaves room in its header for the first axis to grow


def chosen(names: str | None) -> list[str]:
    """What `--save` names, in the singular or the plural."""
    known = {name.removesuffix("s"): name for name in FILES}
    found = {name.strip().lower().removesuffix("s"): name.strip() for name in (names or "").split(",") if name.strip()}
    if unknown := [name for key, name in found.items() if key not in known]:
        raise ValueError(f"--save takes some of {','.join(FILES)}; got {unknown[0]!r}")
    return [name for key, name in known.items() if key in found]


def arrays(saved: list[str]) -> list[str]:
    """Those that are fields of a result."""
    return [name for name in saved if name != OVERLAY]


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
