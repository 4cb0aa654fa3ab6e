"""Compile every Triton kernel for some architectures, with no GPU, and print what it needs of one as JSON.

Run it without TRITON_INTERPRET: python -m tests.kernels.compile_for_gpus 80 90
"""

import ast
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from dtmp_torch.kernels.gpu import launching

SOURCES = Path(launching.__file__).with_name("src")
TYPES = {"Floats": "*fp32", "Words": "*i32", "Longs": "*i64", "tl.constexpr": "constexpr"}
TYPES |= {"tl.int32": "i32", "tl.int64": "i64", "tl.float32": "fp32"}
BY_PATCHES = "first_layer", "middle_layer", "last_layer"


def signatures():
    """For each kernel, the type of each argument."""
    return {
        f"{path.stem}.{node.name}": {given.arg: TYPES[ast.unparse(given.annotation)] for given in node.args.args}
        for path in sorted(SOURCES.glob("*.py"))
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list)
    }


def block_of(name):
    return launching.PATCHES if name.endswith(BY_PATCHES) else launching.ITEMS


def compiled(name, signature, architecture):
    source = ASTSource(launching.find(name), signature, {"block": block_of(name)})
    built = triton.compile(source, GPUTarget("cuda", architecture, 32), {"num_warps": launching.WARPS})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(built.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path], text=True)
    registers, stack, local = (int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK", "LOCAL"))
    found = {"registers": registers, "spilled": stack + local, "shared": built.metadata.shared}
    return found | {"tf32": "tf32" in built.asm["ptx"]}


if __name__ == "__main__":
    wanted = [(name, signature, int(arch)) for arch in sys.argv[1:] for name, signature in signatures().items()]
    print(json.dumps({f"{each[0]} sm_{each[2]}": compiled(*each) for each in wanted}, indent=1))
