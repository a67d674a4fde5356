"""Builds the native solver on torch's stable ABI: a CPU library, and a CUDA one where possible.

TORCH_XBAR_CUDA=1 insists on the CUDA library and =0 skips it. TORCH_XBAR_CUDA_ARCHS lists compute
capabilities ("80 90"). TORCH_XBAR_WERROR=1 turns compiler warnings into errors.
"""

import copy
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

STRICT = os.environ.get("TORCH_XBAR_WERROR") == "1"
CUDA = os.environ.get("TORCH_XBAR_CUDA", "auto")
if CUDA not in ("0", "1", "auto"):
    sys.exit(f"TORCH_XBAR_CUDA must be 0, 1 or auto, not {CUDA!r}")
if sys.platform == "win32":
    sys.exit("torch_xbar needs GCC or Clang; on Windows, install it under WSL")
if (torch_spec := find_spec("torch")) is None:
    sys.exit("torch must be installed before building without build isolation")
TORCH = Path(torch_spec.origin).parent

FLAGS = [
    *("-std=c++20", "-O3", "-g0", "-fvisibility=hidden", "-fno-math-errno", "-ffp-contract=fast"),
    "-fno-wrapv",  # Python's own flags turn wrapping on, which slows the sweeps by a tenth
    *("-Wall", "-Wextra", "-isystem", str(TORCH / "include")),
    "-DTORCH_TARGET_VERSION=0x020A000000000000",  # torch 2.10 and later
    "-DPy_LIMITED_API=0x030B0000",
    *(["-Werror"] if STRICT else []),
]


def find_nvcc() -> str | None:
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    if home:
        return shutil.which("nvcc", path=Path(home, "bin"))
    return shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")


def cuda_library_folders(nvcc: str) -> list[str]:
    """Asks nvcc itself, because the one on PATH may be a wrapper far from its toolkit."""
    plan = subprocess.run([nvcc, "--dryrun", "any.cu"], capture_output=True, text=True, check=False)
    return [folder for folder in re.findall(r'"?-L([^"\s]+)', plan.stderr) if not folder.endswith("stubs")]


def library(name: str, sources: list[str], **options: object) -> Extension:
    return Extension(
        f"torch_xbar.{name}",
        sources,
        depends=[str(path) for path in Path("csrc").rglob("*.h")],
        library_dirs=[str(TORCH / "lib")],
        language="c++",
        py_limited_api=True,
        **options,
    )


def libraries() -> list[Extension]:
    cpu_sources = ["csrc/schema.cpp", *sorted(map(str, Path("csrc/cpu").glob("*.cpp")))]
    cpu = library("_C", cpu_sources, libraries=["torch_cpu"])
    possible = find_nvcc() and any((TORCH / "lib").glob("libtorch_cuda.*"))
    if CUDA == "1" and not possible:
        sys.exit("TORCH_XBAR_CUDA=1 needs nvcc (on PATH or under CUDA_HOME) and a CUDA build of torch")
    if CUDA == "0" or not possible:
        return [cpu]
    cuda = library(
        "_C_cuda",
        ["csrc/cuda/kernels.cu", "csrc/cuda/launch.cpp"],
        libraries=["torch_cpu", "torch_cuda", "cudart_static", "dl", "rt", "pthread"],
        extra_compile_args=["-DUSE_CUDA"],
        optional=CUDA != "1",
    )
    cuda.library_dirs += cuda_library_folders(find_nvcc())
    return [cpu, cuda]


class BuildSolver(build_ext):
    """Compiles the files side by side, each with its own flags, and leaves linking to setuptools."""

    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name))
        newest = max(Path(path).stat().st_mtime for path in [*ext.sources, *ext.depends, "setup.py"])
        if target.exists() and target.stat().st_mtime > newest and not self.force:
            return
        target.unlink(missing_ok=True)
        with ThreadPoolExecutor(os.cpu_count()) as pool:
            objects = list(pool.map(lambda source: self.compile_file(source, ext), ext.sources))
        linked = copy.copy(ext)
        linked.sources, linked.extra_objects = [], objects
        super().build_extension(linked)

    def compile_file(self, source: str, ext: Extension) -> str:
        if source.endswith(".cu"):
            return self.compile_cuda(source)
        flags = FLAGS + ext.extra_compile_args
        if source.endswith("_avx2.cpp") and self.plat_name.endswith("x86_64"):
            flags += ["-mavx2", "-mfma"]
        return self.compiler.compile([source], output_dir=self.build_temp, extra_postargs=flags)[0]

    def compile_cuda(self, source: str) -> str:
        target = Path(self.build_temp, source).with_suffix(".o")
        target.parent.mkdir(parents=True, exist_ok=True)
        # Each entry also embeds PTX, which the driver compiles for any newer GPU.
        archs = os.environ.get("TORCH_XBAR_CUDA_ARCHS", "75").replace(".", "").split()
        command = [find_nvcc(), "-c", source, "-o", str(target), "-std=c++17", "-O3"]
        command += ["-Xcompiler=-fPIC,-fvisibility=hidden", *(["-Werror=all-warnings"] if STRICT else [])]
        command += [f"-gencode=arch=compute_{arch},code=[sm_{arch},compute_{arch}]" for arch in archs]
        if subprocess.run(command, check=False).returncode != 0:
            raise CompileError(f"nvcc could not compile {source}; TORCH_XBAR_CUDA=0 skips it")
        return str(target)


setup(
    ext_modules=libraries(),
    cmdclass={"build_ext": BuildSolver},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
