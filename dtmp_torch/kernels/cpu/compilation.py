"""How the kernels are compiled. The build runs this file before torch is installed, so it imports no part of us."""

import hashlib
import runpy
from pathlib import Path

SOURCES = Path(__file__).parent / "src"

# One library for each instruction set, the widest first: its lanes, and its flags for GCC or Clang and for MSVC.
TARGETS = {
    "avx512": (16, ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mfma"], ["/arch:AVX512"]),
    "avx2": (8, ["-mavx2", "-mfma"], ["/arch:AVX2"]),
    "portable": (4, [], []),
}


def sources() -> list[Path]:
    """The files to compile."""
    return sorted(SOURCES.glob("*.cpp"))


def _macros() -> list[str]:
    """The integers of constants.py, as macros."""
    constants = runpy.run_path(str(SOURCES.parents[1] / "constants.py"))
    return [f"-D{name}={value}" for name, value in constants.items() if type(value) is int]


def digest() -> int:
    """Stands for the sources as they are. A library that was built from others is never called."""
    text = "".join(path.read_text("utf-8") for path in sorted([*sources(), *SOURCES.glob("*.h")]))
    return int(hashlib.sha256(f"{text}{_macros()}".encode()).hexdigest()[:7], 16)


def flags(target: str, msvc: bool = False) -> list[str]:
    """The compiler's arguments for one of `TARGETS`."""
    lanes, gnu, microsoft = TARGETS[target]
    defined = [f"-DLANES={lanes}", f"-DDIGEST={digest()}", *_macros()]
    if msvc:
        return [*defined, "/std:c++17", "/O2", "/EHsc", "/utf-8", *microsoft]
    return [*defined, "-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fvisibility=hidden", "-pthread", *gnu]
