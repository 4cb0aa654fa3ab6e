"""Builds the CPU kernels: plain shared libraries, tied to neither Python's version nor torch's."""

import os
import runpy
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

compilation = runpy.run_path("dtmp_torch/kernels/cpu/compilation.py")
X86 = sysconfig.get_platform().endswith(("x86_64", "amd64", "universal2")) and "arm64" not in os.getenv("ARCHFLAGS", "")


class BuildKernels(build_ext):
    def get_export_symbols(self, ext):
        return []  # they are not Python modules, and mark their own exports

    def get_libraries(self, ext):
        return []

    def build_extension(self, ext):
        msvc, target = self.compiler.compiler_type == "msvc", ext.name.rpartition("._")[2]
        ext.extra_compile_args = compilation["flags"](target, msvc)
        ext.extra_link_args = [] if msvc else ["-pthread"]
        shared, self.build_temp = self.build_temp, os.path.join(self.build_temp, target)
        try:
            super().build_extension(ext)
        finally:
            self.build_temp = shared


setup(
    ext_modules=[
        Extension(
            f"dtmp_torch.kernels.cpu._{target}",
            [path.as_posix() for path in compilation["sources"]()],
            depends=[path.as_posix() for path in Path(compilation["SOURCES"]).glob("*.h")],
            language="c++",
            py_limited_api=True,
            optional=not os.getenv("DTMP_REQUIRE_KERNELS"),  # without a compiler, the references serve
        )
        for target in (compilation["TARGETS"] if X86 else ["portable"])
    ],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
