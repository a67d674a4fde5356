"""For setup.py: finds nvcc, and chooses the GPU architectures to compile for."""

import os
import re
import shutil
import subprocess
from pathlib import Path


def find_nvcc() -> str | None:
    home = os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH")
    if home:
        return shutil.which("nvcc", path=Path(home, "bin"))
    return shutil.which("nvcc") or shutil.which("/usr/local/cuda/bin/nvcc")


def _ask(nvcc: str, *arguments: str) -> str:
    answer = subprocess.run([nvcc, *arguments], capture_output=True, text=True, check=False)
    return answer.stdout + answer.stderr


def library_folders(nvcc: str) -> list[str]:
    """Asks nvcc itself, because the one on PATH may be a wrapper far from its toolkit."""
    folders = re.findall(r'"?-L([^"\s]+)', _ask(nvcc, "--dryrun", "any.cu"))
    return [folder for folder in folders if not folder.endswith("stubs")]


def version_conflict(nvcc: str, torch_cuda: str) -> str | None:
    """The library brings nvcc's own runtime, so only a major version beyond torch's can outrun the driver."""
    release = re.search(r"release ((\d+)\.\d+)", _ask(nvcc, "--version"))
    if release is None:
        return f"{nvcc} does not tell its version"
    if int(release[2]) > int(torch_cuda.partition(".")[0]):
        return (
            f"nvcc is from CUDA {release[1]} but torch from CUDA {torch_cuda}, so the kernel would need "
            "a newer driver than torch does; point CUDA_HOME at a matching toolkit"
        )
    return None


def wanted_architectures() -> list[int]:
    """Those that the user names, or else those of the GPUs present, or else torch's own list."""
    import torch

    if named := os.environ.get("TORCH_XBAR_CUDA_ARCHS", "").strip():
        words = re.split(r"[\s,;]+", named.replace(".", "").strip(",;"))
        if not all(map(str.isdigit, words)):
            raise ValueError(f'TORCH_XBAR_CUDA_ARCHS must be numbers such as "80 90", not {named!r}')
        return sorted(set(map(int, words)))
    if torch.cuda.is_available():
        present = map(torch.cuda.get_device_capability, range(torch.cuda.device_count()))
        return sorted({10 * major + minor for major, minor in present})
    # torch.cuda.get_arch_list() is empty without a GPU.
    return sorted(set(map(int, re.findall(r"_(\d+)", torch._C._cuda_getArchFlags()))))


def architecture_flags(nvcc: str, wanted: list[int]) -> tuple[list[str], list[int]]:
    """nvcc's flags, and the `wanted` architectures that it cannot compile machine code for."""
    known = sorted(map(int, re.findall(r"compute_(\d+)\b", _ask(nvcc, "--list-gpu-arch"))))
    flags = [f"-gencode=arch=compute_{arch},code=sm_{arch}" for arch in wanted if arch in known]
    # The driver compiles this PTX for any later GPU.
    flags += [f"-gencode=arch=compute_{arch},code=compute_{arch}" for arch in known if arch <= wanted[-1]][
        -1:
    ]
    if not flags:
        raise ValueError(f"{nvcc} compiles for {known}, but not for {wanted}; use another toolkit")
    return flags, [arch for arch in wanted if arch not in known]
