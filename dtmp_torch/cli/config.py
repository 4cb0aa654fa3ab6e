"""Reading a TOML config, as editors on any system save it."""

import re
import sys
from pathlib import Path
from typing import Any

from dtmp_torch._support.files import decoding, existing, read_text

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_MOST_BYTES = 2**20
_NESTED = r"""(?:\.[ \t]*(?:[\w-]+|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')[ \t]*){32}"""  # tomllib would take quadratic memory


def read_config(path: Path) -> dict[str, Any]:
    """The keys of a config, with `-` in their names read as `_`."""
    if existing(path).stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path} is too large for a config, which has at most {_MOST_BYTES} bytes")
    with decoding(path, "valid TOML", "{path} is not {kind}, saved as UTF-8"):
        if re.search(_NESTED, text := read_text(path)):
            raise ValueError("its keys are nested too deeply")
        table = tomllib.loads(text)
    return {key.replace("-", "_"): value for key, value in table.items()}
