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

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

from dtmp_torch.kernels.gpu import launching

SOURCES = Path(launching.__file__).with_name("src")
TYPES = {"Floats": "*fp32", "Words": "*i32", "Longs": "*i64", "tl.constexpr": "constexpr"}
TYPES |= {"tl.int32": "i32", "tl.int64": "i64", "tl.float32": "fp32"}
BLOCKS = {f"prior.{place}_layer": launching.PATCHES for place in ("first", "middle", "last")}
BLOCKS["loop.step"] = launching.READINGS


def signatures():
    """For each kernel, the type of each argument."""
    return {
        f"{path.stem}.{node.name}": {given.arg: TYPES[ast.unparse(given.annotation)] for given in node.args.args}
        for path in sorted(SOURCES.glob("*.py"))
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.FunctionDef) and "kernel" in map(ast.unparse, node.decorator_list)
    }


def check_launch(kernel, signature, target):
    """A launch must ask for the binary that is compiled here, even with the values that Triton would specialise on."""
    values = {"i32": 1, "i64": 16, "fp32": 1.0, "constexpr": 16, "*fp32": torch.ones(4)}
    values |= {"*i32": torch.ones(4).int(), "*i64": torch.ones(4).long()}
    bind = create_function_from_signature(kernel.signature, kernel.params, make_backend(target))
    asked = bind(*(values[kind] for kind in signature.values()))[1]
    assert asked == [(kind, 16 if kind == "constexpr" else None) for kind in signature.values()], asked


def compiled(name, signature, architecture):
    kernel, target = launching.find(name), GPUTarget("cuda", architecture, 32)
    check_launch(kernel, signature, target)
    source = ASTSource(kernel, signature, {"block": BLOCKS.get(name, launching.ITEMS)})
    built = triton.compile(source, target, {"num_warps": launching.WARPS})
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "kernel.cubin")).write_bytes(built.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path], text=True)
    registers, stack, local = (int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK", "LOCAL"))
    found = {"registers": registers, "spilled": stack + local, "shared": built.metadata.shared}
    return found | {"tf32": "tf32" in built.asm["ptx"]}


if __name__ == "__main__":
    wanted = [(name, signature, int(arch)) for arch in sys.argv[1:] for name, signature in signatures().items()]
    print(json.dumps({f"{each[0]} sm_{each[2]}": compiled(*each) for each in wanted}, indent=1))
