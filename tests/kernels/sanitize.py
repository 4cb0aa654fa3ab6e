"""Run the tests of the kernels under AddressSanitizer and UndefinedBehaviorSanitizer. It needs GCC on Linux."""

import concurrent.futures
import os
import subprocess
import sys
from pathlib import Path

from dtmp_torch.kernels.cpu import compilation, library

FOLDER = Path("build/sanitized")
CHECKED = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wno-psabi"]


def builds():
    """Each instruction set that runs here; for the others, their lanes in plain instructions; and MSVC's form."""
    for name in compilation.TARGETS:
        flags = compilation.flags(name)
        yield name, flags if name in library.supported() else [flag for flag in flags if not flag.startswith("-m")]
    yield "plain", [*compilation.flags("portable"), "-DPLAIN_LANES"]


def build(name, flags):
    path = FOLDER / f"{name}-{compilation.digest()}.so"
    if not path.exists():
        scratch = path.with_suffix(".part")
        subprocess.run(["g++", *flags, *CHECKED, "-shared", "-fPIC", *compilation.sources(), "-o", scratch], check=True)
        scratch.replace(path)
    return str(path.resolve())


def main():
    FOLDER.mkdir(parents=True, exist_ok=True)
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        paths = list(pool.map(build, *zip(*builds(), strict=True)))
    runtimes = [
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    ]
    environment = {
        "LD_PRELOAD": ":".join(runtimes),
        "ASAN_OPTIONS": "detect_leaks=0",  # Python and torch keep much until they exit
        "DTMP_TEST_LIBRARIES": os.pathsep.join(paths),
    }
    command = [sys.executable, "-m", "pytest", "--capture=sys", "tests/kernels/test_references.py", *sys.argv[1:]]
    return subprocess.call(command, env=os.environ | environment)


if __name__ == "__main__":
    sys.exit(main())
