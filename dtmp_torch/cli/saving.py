"""Results without loss: arrays that grow by a frame at a time."""

from pathlib import Path

import numpy as np
from torch import Tensor

FIELDS = ("frames", "background", "foreground", "probability")
_HEADER = 128  # bytes. numpy leaves room in its header for the first axis to grow


def chosen(names: str | None) -> list[str]:
    """The fields that `--save` names."""
    found = [name.strip() for name in (names or "").split(",") if name.strip()]
    if unknown := [name for name in found if name not in FIELDS]:
        raise ValueError(f"--save takes some of {','.join(FIELDS)}; got {unknown[0]!r}")
    return [name for name in FIELDS if name in found]


def put(path: Path, index: int, written: int, picture: Tensor) -> None:
    """Write frame `index` of a `.npy` file whose first `written` are final, and end it there. Any between are NaN."""
    array = picture.detach().cpu().numpy().astype("<f4")
    with path.open("rb+" if path.exists() else "wb") as file:
        if written and file.seek(0, 2) < _HEADER + written * array.nbytes:
            raise ValueError(f"{path} lacks frames that were solved before the run was interrupted; start it again")
        file.seek(_HEADER + written * array.nbytes)
        for _ in range(written, index):
            file.write(np.full_like(array, np.nan).tobytes())
        file.write(array.tobytes())
        file.truncate()
        file.seek(0)
        shape = (index + 1, *array.shape)
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        assert file.tell() == _HEADER
