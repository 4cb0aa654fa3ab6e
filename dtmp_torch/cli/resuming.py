"""What a run must have in common with the one that it goes on from."""

import argparse
import zlib
from collections.abc import Sequence
from pathlib import Path

from dtmp_torch._support import files
from dtmp_torch.cli import flags, options, plugins

_BLOCK, _MOST_BLOCKS = 2**18, 1024  # of larger inputs, so many blocks are sampled evenly
_FREE = (
    "resume",
    "compile",
    "graph",
    "device",
    "quiet",
    "online",
    "method",
    "rate",
    "seed",
    "operator",
    "repeat",
    "rank",
    "timeout",
    "reconnect",
)
_OF_INPUT = ("gain", "decimal", "column", "samples", "first", "end", "saturation", "lag")
_OF_SNAPSHOTS = ("mask_variable", "span", "bayer", "photons", "gains", "shift", "calibrate", "even")


def checksum(paths: Sequence[Path]) -> str:
    """Of what some files hold, wherever they lie."""
    sizes = [0 if files.is_live(path) else path.stat().st_size for path in paths]
    blocks = [(path, start) for path, size in zip(paths, sizes, strict=True) for start in range(0, size, _BLOCK)]
    total = zlib.crc32(repr(sizes).encode())
    for path, start in blocks[:: 1 + len(blocks) // _MOST_BLOCKS]:
        with path.open("rb") as file:
            file.seek(start)
            total = zlib.crc32(file.read(_BLOCK), total)
    return f"checksum {total:08x}"


def described(args: argparse.Namespace, inputs: Sequence[Path], length: int | None) -> dict[str, str]:
    """A stream's input and options. Its state has the operator, the method and the rank, and the rest are free."""
    given = {name: getattr(args, name, None) for name in (*flags.ALL, *_OF_INPUT, *_OF_SNAPSHOTS)} | args.settings
    named = {
        "roi": options.roi_of(args),
        "patterns": getattr(args, "patterns", None),
        "mask": getattr(args, "mask", None),
    }
    for key in plugins.KEYS:
        if isinstance(given[key], str):
            named[key] = args.folders.get(key, Path()) / Path(given[key]).expanduser()
    found = {"the input": checksum(inputs)}
    given |= {"start": None, "stop": None, "end": None} if options.is_live(args) else {}  # they count from each start
    found |= {name: str(value) for name, value in given.items() if name not in _FREE} | {"frames": str(length)}
    found |= {"method": args.method} if ":" in args.method else {}  # all of those have one name in a state
    for name, path in named.items():
        if isinstance(path, Path) and path.exists():
            held = sorted(path.rglob("[!.]*")) if path.is_dir() else [path]
            found[f"the file of {name}"] = checksum([file for file in held if file.is_file()])
    return found
