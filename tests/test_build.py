"""The build's choices, with a stand-in for nvcc. One slow test builds for real."""

import os
import runpy
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest
import torch
from helpers import ROOT

needs_cuda_torch = pytest.mark.skipif(not torch.version.cuda, reason="this torch was built without CUDA")


@pytest.fixture
def planned(tmp_path, monkeypatch):
    """Gives the nvcc flags that setup.py would use, or None if it would skip the CUDA library."""

    def planned(*, release="12.8", gpus=(), **variables):
        nvcc = tmp_path / "bin" / "nvcc"
        nvcc.parent.mkdir(exist_ok=True)
        nvcc.write_text(f"#!/bin/sh\necho release {release}, compute_61 compute_75 compute_86 compute_90\n")
        nvcc.chmod(0o755)
        monkeypatch.chdir(ROOT)
        monkeypatch.setenv("CUDA_HOME", str(tmp_path))
        for name in ("CUDA", "CUDA_ARCHS"):
            monkeypatch.setenv(f"TORCH_XBAR_{name}", variables.get(name, ""))
        monkeypatch.setattr(torch.version, "cuda", "12.6")
        monkeypatch.setattr(torch._C, "_cuda_getArchFlags", lambda: "sm_75 sm_90 sm_120 compute_120")
        monkeypatch.setattr(torch.cuda, "is_available", lambda: bool(gpus))
        monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gpus))
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: gpus[index])
        _, *cuda = runpy.run_path("setup.py")["libraries"]()
        return [flag.rpartition("=")[2] for flag in cuda[0].nvcc[1:]] if cuda else None

    return planned


@needs_cuda_torch
@pytest.mark.parametrize(
    ("situation", "codes", "remark"),
    [
        ({"gpus": [(8, 6), (6, 1), (8, 6)]}, ["sm_61", "sm_86", "compute_86"], ""),
        ({}, ["sm_75", "sm_90", "compute_90"], "no machine code for the compute capabilities [120]"),
        ({"gpus": [(10, 0)]}, ["compute_90"], "[100]"),
        ({"gpus": [(6, 1)], "CUDA_ARCHS": "9.0;75"}, ["sm_75", "sm_90", "compute_90"], ""),
        ({"gpus": [(5, 2)]}, None, "not for [52]"),
        ({"CUDA_ARCHS": "ampere"}, None, "TORCH_XBAR_CUDA_ARCHS must be numbers"),
        ({"CUDA": "0"}, None, ""),
        ({"release": "11.8", "gpus": [(7, 5)]}, ["sm_75", "compute_75"], ""),
        ({"release": "13.0"}, None, "CUDA 13.0 but torch from CUDA 12.6"),
        ({"release": "13.0", "CUDA": "1", "gpus": [(7, 5)]}, ["sm_75", "compute_75"], "CUDA 13.0 but torch"),
    ],
)
def test_what_the_cuda_library_is_built_for(planned, situation, codes, remark, capsys):
    assert planned(**situation) == codes
    said = capsys.readouterr().err
    assert remark in said if remark else not said


@needs_cuda_torch
def test_insisting_turns_an_obstacle_into_an_error(planned):
    with pytest.raises(SystemExit, match=r"TORCH_XBAR_CUDA=1, but .* not for \[52\]"):
        planned(gpus=[(5, 2)], CUDA="1")


@pytest.mark.parametrize(
    ("python", "given", "target"), [("10.9", None, "11.0"), (14, None, "14"), ("10.9", "13.1", "13.1")]
)
def test_the_macos_deployment_target(python, given, target, monkeypatch):
    monkeypatch.chdir(ROOT)
    target_macos = runpy.run_path("setup.py")["target_macos"]
    monkeypatch.setattr(os, "environ", {"MACOSX_DEPLOYMENT_TARGET": given} if given else {})
    monkeypatch.setattr(sysconfig, "get_config_var", lambda name: python)
    target_macos()
    assert os.environ["MACOSX_DEPLOYMENT_TARGET"] == target


@pytest.mark.slow
@needs_cuda_torch
@pytest.mark.skipif(not shutil.which("nvcc"), reason="no nvcc")
def test_building_again_follows_the_new_options(tmp_path):
    ignored = shutil.ignore_patterns(".*", "build", "*.so", "*.egg-info", "tests", "docs")
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=ignored)

    def wheel(cuda, architectures):
        options = {"TORCH_XBAR_CUDA": cuda, "TORCH_XBAR_CUDA_ARCHS": architectures}
        command = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", source]
        subprocess.run(command, cwd=tmp_path, env=os.environ | options, check=True)
        with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as archive:
            return {name: archive.read(name) for name in archive.namelist()}

    library, module = "torch_xbar/_C_cuda.abi3.so", source / "torch_xbar" / "gone.py"
    module.touch()
    first, second = wheel("1", "80"), wheel("1", "90")
    assert first[library] != second[library]
    module.unlink()
    assert first.keys() - wheel("0", "").keys() == {library, "torch_xbar/gone.py"}
