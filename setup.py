"""Builds the tree kernel where there is a C++ compiler. Everything else is in pyproject.toml."""

import importlib.util
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("causaljax/learners/trees/kernel")
FLAGS = "-std=c++17 -O3 -g0 -fopenmp-simd -fno-trapping-math -ffp-contract=off -fvisibility=hidden"


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        microsoft = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = ["/std:c++17", "/O2"] if microsoft else FLAGS.split()
        jaxlib = importlib.util.find_spec("jaxlib")
        if jaxlib is not None and jaxlib.origin is not None:
            extension.include_dirs = [str(Path(jaxlib.origin).with_name("include"))]
        super().build_extension(extension)


kernel = Extension(
    "causaljax.learners.trees._kernel",
    [(SOURCES / "handler.cc").as_posix()],
    depends=sorted(path.as_posix() for path in SOURCES.glob("*.h")),
    language="c++",
    optional=True,
    py_limited_api=True,
)
setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
