"""Reading a TOML config, as editors on any system save it."""

import sys
from pathlib import Path
from typing import Any

from dtmp_torch._support.files import read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def read_config(path: Path) -> dict[str, Any]:
    """The keys of a config, with `-` in their names read as `_`."""
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from error
    return {key.replace("-", "_"): value for key, value in table.items()}
