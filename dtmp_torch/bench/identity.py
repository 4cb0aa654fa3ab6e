"""What a stored cell must have in common with a wanted one, to be taken for it."""

import contextlib
import dataclasses
import functools
import inspect
import zlib
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

_DEPTH = 8  # of objects within objects


def _checksum(data: bytes) -> str:
    return f"{zlib.crc32(data):08x}"


@functools.cache
def of_the_package() -> str:
    """A checksum of our own code and weights."""
    paths = (x for x in sorted(Path(__file__).parents[1].rglob("*")) if x.suffix in (".py", ".cpp", ".h", ".npz"))
    return _checksum("".join(_checksum(path.read_bytes()) for path in paths).encode())


def of_folder(folder: Path) -> str:
    """A checksum of the names, sizes and times of its files."""
    found = ((path.relative_to(folder), path.stat()) for path in sorted([*folder.glob("*"), *folder.glob("*/*")]))
    return _checksum(repr([(str(name), stat.st_size, int(stat.st_mtime)) for name, stat in found]).encode())


def _code(owner: Any) -> str:
    name = f"{getattr(owner, '__module__', '')}.{getattr(owner, '__qualname__', '')}"
    with contextlib.suppress(OSError, TypeError):
        module = inspect.getmodule(owner)
        whole = module is not None and module.__name__ != "__main__"
        return f"{name} {_checksum(inspect.getsource(module if module and whole else owner).encode())}"
    return (
        f"{name} {_checksum(repr((code.co_code, code.co_consts)).encode())}"
        if (code := getattr(owner, "__code__", None))
        else name
    )


def described(value: Any, depth: int = _DEPTH) -> Any:
    """A setting as plain data. Code and weights are checksums, so an edited denoiser is another one."""
    inner = functools.partial(described, depth=depth - 1)
    if value is None or isinstance(value, (str, int, float)):
        return value
    if isinstance(value, Tensor):
        return _checksum(value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy().tobytes())
    if depth == 0 or inspect.ismodule(value):
        return type(value).__name__
    if isinstance(value, (tuple, list)):
        return list(map(inner, value))
    if isinstance(value, nn.Module):
        numbers = [
            [x for x in vars(part).values() if isinstance(x, (str, int, float, tuple))] for part in value.modules()
        ]
        return [_code(type(value)), _checksum(repr(inner([numbers, list(value.state_dict().values())])).encode())]
    if isinstance(value, bytes):
        return _checksum(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {"type": type(value).__name__} | {
            x.name: inner(getattr(value, x.name)) for x in dataclasses.fields(value)
        }
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, list(value.keywords.items())))
    if inspect.ismethod(value):
        return inner((value.__func__, value.__self__))
    if inspect.isfunction(value):
        used = inspect.getclosurevars(value)
        held = (
            x
            for x in (*used.nonlocals.values(), *used.globals.values())
            if isinstance(x, (nn.Module, Tensor, int, float))
        )
        return [_code(value), *map(inner, (*held, *(value.__defaults__ or ())))]
    return _code(type(value)) if " at 0x" in repr(value) else repr(value)
