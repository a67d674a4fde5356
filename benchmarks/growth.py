"""Time and memory from ResNet-20 to a Llama of 1.1 billion weights, and how fast Ctrl-C acts.

Each case is its own process.
"""

import gc
import json
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path

import hub
import psutil
import torch
import torchvision
from measure import random_circuit, report
from torch import nn

import torch_xbar as xb
from torch_xbar import convert  # loads the package before any clock starts


class Decoder(nn.Module):
    """The shapes of GPT-2 small: 124 M matrix weights, the largest matrix tied to the embedding."""

    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.head = nn.Embedding(50257, 768), nn.Linear(768, 50257, bias=False)
        self.head.weight = self.embedding.weight
        self.blocks = nn.Sequential(
            *(nn.TransformerEncoderLayer(768, 12, 3072, batch_first=True, norm_first=True) for _ in range(12))
        )

    def forward(self, tokens: torch.Tensor) -> torch.Tensor:
        return self.head(self.blocks(self.embedding(tokens)))


def images(side: int) -> Callable[[], torch.Tensor]:
    return lambda: torch.randn(8, 3, side, side)


# How to build each model and its batch, and the most gigabytes that it may take.
MODELS = {
    "ResNet-20": (lambda: xb.models.resnet20(pretrained=False), images(32), None),
    "ResNet-56": (lambda: xb.models.resnet56(pretrained=False), images(32), None),
    "ResNet-18": (torchvision.models.resnet18, images(224), None),
    "ResNet-50": (torchvision.models.resnet50, images(224), 4),
    "VGG-11": (torchvision.models.vgg11, images(224), 4),
    "GPT-2 small": (Decoder, lambda: torch.randint(50257, (8, 32)), 5),
}

LLAMA_BLOCKS = 22


def growth() -> None:
    pace = {}
    for name, (_, _, most) in MODELS.items():
        child = subprocess.run([sys.executable, __file__, "grow", name], stdout=subprocess.PIPE, check=True)
        weights, seconds, before, peak = json.loads(child.stdout)
        pace[name] = seconds / weights
        note = f"{pace[name] * 1e6:.2f} µs and {(peak - before) / weights:.0f} B a weight"
        report(
            f"{name}, {weights / 1e6:.2f} M weights, {seconds:.1f} s: peak GB", peak / 1e9, note, most=most
        )
    report("Time for each weight, GPT-2 small / ResNet-20", pace["GPT-2 small"] / pace["ResNet-20"], most=1)


def llama() -> None:
    """TinyLlama's shapes with random weights, converted in place. Fewer blocks show how it grows."""
    pace = {}
    for kind, blocks, most in (("converters", 5, 20), ("ohmic", 5, None), ("ohmic", LLAMA_BLOCKS, 12)):
        command = [sys.executable, __file__, "llama", kind, str(blocks)]
        found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        pace[kind, blocks] = found["seconds"] / found["weights"]
        label = f"{found['weights'] / 1e6:,.0f} M weights, {kind}: bytes added for each, at the peak"
        note = f"{found['seconds']:.0f} s, {pace[kind, blocks] * 1e6:.2f} µs a weight"
        report(label, found["added"] / found["weights"], note, most=most)
    report(
        "Time for each weight, the larger / the smaller",
        pace["ohmic", LLAMA_BLOCKS] / pace["ohmic", 5],
        most=1.2,
    )
    note = f"{found['parameters'] / 1e9:.2f} B parameters; the file has {found['file'] / 1e9:.1f} GB"
    report("Peak GB to convert, generate, save, load and generate again", found["peak"] / 1e9, note, most=20)
    report("  the loaded chip's outputs that differ", found["differ"], most=0)


def interrupts() -> None:
    for work in ("convert", "solve"):
        with subprocess.Popen([sys.executable, __file__, work], stdout=subprocess.PIPE, text=True) as child:
            child.stdout.readline()
            time.sleep(3)
            started = time.perf_counter()
            child.send_signal(signal.SIGINT)
            heard = child.stdout.readline().strip() == "interrupted"
            report(
                f"Seconds from Ctrl-C to the end of a long {work}",
                time.perf_counter() - started if heard else 1e9,
                most=2,
            )


def peak_bytes() -> int:
    """From Linux's own count. `getrusage` would start at the parent's peak."""
    (kilobytes,) = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) * 1024


@torch.no_grad()
def grow(name: str) -> None:
    """Converts with rs+oc+pm at 10% defects and runs a batch of 8."""
    build, batch, _ = MODELS[name]
    model, x = build().eval(), batch()
    model(x)
    before, started = peak_bytes(), time.perf_counter()
    chip = convert(model, defects=0.1)
    chip(x)
    seconds = time.perf_counter() - started
    print(json.dumps([sum(row.weights for row in xb.summary(chip).rows), seconds, before, peak_bytes()]))


def follow_own_memory() -> list[int]:
    """Keeps the most bytes that the process has had, less the pages of files, which the system can drop."""
    peak = [0]

    def follow() -> None:
        while True:
            memory = psutil.Process().memory_info()
            peak[0] = max(peak[0], memory.rss - memory.shared)
            time.sleep(0.02)

    threading.Thread(target=follow, daemon=True).start()
    return peak


@torch.no_grad()
def grow_llama(kind: str, blocks: int) -> None:
    from transformers import LlamaConfig, LlamaForCausalLM

    def build() -> nn.Module:
        sizes = {"hidden_size": 2048, "intermediate_size": 5632, "num_key_value_heads": 4}
        return LlamaForCausalLM(LlamaConfig(num_hidden_layers=blocks, **sizes)).eval()

    def generate(model: nn.Module) -> torch.Tensor:
        options = {"do_sample": False, "output_logits": True, "return_dict_in_generate": True}
        return torch.cat(model.generate(prompt, min_new_tokens=4, max_new_tokens=4, **options).logits)

    model, prompt, own = build(), torch.randint(32000, (1, 8)), follow_own_memory()
    generate(model)
    found = {"parameters": sum(parameter.numel() for parameter in model.parameters())}
    options = {}
    if kind == "converters":
        options = {"hardware": hub.EIGHT_BITS, "calibration": [torch.randint(32000, (1, 128))]}
    before, started = psutil.Process().memory_info().rss, time.perf_counter()
    logits = generate(convert(model, defects=0.1, inplace=True, progress=False, **options))
    found |= {"seconds": time.perf_counter() - started, "added": peak_bytes() - before}
    found["weights"] = sum(row.weights for row in xb.summary(model).rows)
    if blocks == LLAMA_BLOCKS:
        with tempfile.TemporaryDirectory(dir=".") as folder:  # the usual folder may itself be in memory
            xb.save(model, file := Path(folder, "llama.safetensors"))
            found["file"] = file.stat().st_size
            del model
            gc.collect()
            found["differ"] = int((generate(xb.load(build(), file, inplace=True)) != logits).sum())
    print(json.dumps(found | {"peak": own[0]}))


def run_until_interrupted(work: str) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
    model, circuit = torchvision.models.resnet50(), random_circuit(1024, 1024, 256)
    try:
        print("started", flush=True)
        if work == "convert":
            convert(model, defects=0.1, progress=False)
        else:
            xb.solve(*circuit, xb.Hardware.paper(r_wire=25))
    except KeyboardInterrupt:
        print("interrupted", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "grow":
        grow(sys.argv[2])
    elif sys.argv[1] == "llama":
        grow_llama(sys.argv[2], int(sys.argv[3]))
    else:
        run_until_interrupted(sys.argv[1])
