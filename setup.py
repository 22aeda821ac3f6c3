"""Builds the tree kernel where there is a C++ compiler. Everything else is in pyproject.toml."""

import importlib.util
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")  # free-threaded Python has none
SOURCES = Path("causaljax/learners/trees/kernel")
FLAGS = "-std=c++17 -O3 -g0 -fopenmp-simd -fno-trapping-math -ffp-contract=off -fvisibility=hidden"


class BuildKernel(build_ext):
    def build_extension(self, extension: Extension) -> None:
        microsoft = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = ["/std:c++17", "/O2"] if microsoft else FLAGS.split()
        if sys.platform == "darwin":
            # python.org's builds target 10.9, which lacks aligned `new`. JAX needs 11 in any case.
            extension.extra_compile_args.append("-mmacosx-version-min=11.0")
            extension.extra_link_args = ["-mmacosx-version-min=11.0"]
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
    py_limited_api=STABLE_ABI,
)
setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildKernel},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
