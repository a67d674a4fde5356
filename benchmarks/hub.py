"""Networks from Hugging Face, at 10% defects: how long they take to convert and to generate.

`imagenet-calibration/` and `imagenet-sample/` hold 224×224 pictures, and `wikitext-2/` holds `valid.txt`
and `test-first-half.txt`.
"""

from functools import partial
from pathlib import Path

import numpy as np
import torch
from measure import best_times, report
from PIL import Image
from torch import Tensor, nn

import torch_xbar as xb

FOLDERS = {
    "resnet18": "imagenet-calibration",
    "resnet18-seeds": "imagenet-calibration",
    "distilgpt2": "wikitext-2",
}
EIGHT_BITS = xb.Hardware(dac_bits=8, adc_bits=8, subtract="analog")
CALIBRATION_IMAGES, HELD_OUT_IMAGES, CALIBRATION_TOKENS = 64, 256, 4096
BATCH, CONTEXT, NEW_TOKENS = 32, 256, 48

convert = partial(xb.convert, defects=0.1, progress=False)


def from_timm(name: str) -> nn.Module:
    import timm

    return timm.create_model(f"hf-hub:timm/{name}.a1_in1k", pretrained=True).eval()


def pictures(folder: Path, config: dict, count: int | None = None) -> Tensor:
    """Returns `count` pictures from all over the folder, or all of them, by its "mean" and "std"."""
    files = sorted(folder.glob("*.jpg"))
    files = files if count is None else files[:: len(files) // count][:count]
    pixels = torch.from_numpy(np.stack([Image.open(file).convert("RGB") for file in files])) / 255
    mean, deviation = (torch.tensor(config[name]) for name in ("mean", "std"))
    return ((pixels - mean) / deviation).permute(0, 3, 1, 2).contiguous()


def labelled(model: nn.Module, images: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the images, with the model's answers as their labels."""
    return images, torch.cat([model(part).argmax(1) for part in images.split(BATCH)])


def agreement(chip: nn.Module, test: tuple[Tensor, Tensor]) -> float:
    return 100 * xb.evaluate(chip, test, batch_size=BATCH, progress=False).accuracy


@torch.no_grad()
def resnet18(data: Path) -> None:
    model = from_timm("resnet18")
    calibration = pictures(data / "imagenet-calibration", model.pretrained_cfg, CALIBRATION_IMAGES)
    test = labelled(model, pictures(data / "imagenet-sample", model.pretrained_cfg))
    pairs, times = {"hardware": xb.Hardware(encoding="differential")}, {}
    for label, options, most, least in (
        ("the default", {}, 200, None),
        ("differential rs+fit", pairs | {"mitigation": "rs+fit"}, 1000, None),
        ("differential auto", pairs | {"mitigation": "auto"}, None, None),
        ("8-bit converters", {"hardware": EIGHT_BITS}, None, 96),
    ):
        chips = []

        def converted(options: dict = options, chips: list = chips) -> None:
            chips[:] = [convert(model, calibration=calibration, **options)]
            chips[0](calibration[:1])  # the first call derives each layer's fast path

        batches, seconds = best_times(
            lambda: [model(part) for part in calibration.split(BATCH)], converted, rounds=2
        )
        each, times[label] = batches / len(calibration), seconds
        note = f"{seconds:.1f} s against {each * 1e3:.1f} ms"
        report(f"Conversion, {label} / float image", seconds / each, note, most=most)
        report("  same answer as float, %", agreement(chips[0], test), least=least)
    report("Conversion, auto / rs+fit", times["differential auto"] / times["differential rs+fit"], most=2)


@torch.no_grad()
def resnet18_seeds(data: Path) -> None:
    """How far the agreement with converters depends on the seed, the pictures and the weight scale."""
    model = from_timm("resnet18")
    config, folder = model.pretrained_cfg, data / "imagenet-calibration"
    calibration = pictures(folder, config, CALIBRATION_IMAGES)
    others = [each for each in pictures(folder, config) if not any(map(each.equal, calibration))]
    test = labelled(model, pictures(data / "imagenet-sample", config))
    held_out = labelled(model, torch.stack(others[:HELD_OUT_IMAGES]))
    for seed in range(3):
        chip = convert(model, EIGHT_BITS, calibration=calibration, seed=seed)
        report(f"Same answer as float, seed {seed}, %", agreement(chip, test))
        report("  on pictures held out from calibration", agreement(chip, held_out))
    chip = convert(model, EIGHT_BITS.replace(weight_scale="tile"), calibration=calibration)
    report("With one scale for each tile, seed 0", agreement(chip, test))


def distilgpt2_and_text(data: Path) -> tuple[nn.Module, Tensor, Tensor]:
    """Returns the model, and [sequences, CONTEXT] tokens to calibrate on and to measure on."""
    from transformers import AutoModelForCausalLM, AutoTokenizer

    name = "distilbert/distilgpt2"
    tokenizer = AutoTokenizer.from_pretrained(name)

    def tokens(file: str) -> Tensor:
        text = (data / FOLDERS["distilgpt2"] / file).read_text(encoding="utf-8")[: 8 * CALIBRATION_TOKENS]
        return torch.tensor(tokenizer(text, verbose=False).input_ids[:CALIBRATION_TOKENS]).view(-1, CONTEXT)

    return (
        AutoModelForCausalLM.from_pretrained(name).eval(),
        tokens("valid.txt"),
        tokens("test-first-half.txt"),
    )


def generate(model: nn.Module, prompt: Tensor, count: int = NEW_TOKENS) -> Tensor:
    options = {"do_sample": False, "pad_token_id": 0, "attention_mask": torch.ones_like(prompt)}
    return model.generate(prompt, min_new_tokens=count, max_new_tokens=count, **options)


def perplexity(model: nn.Module, tokens: Tensor) -> float:
    return float(torch.stack([model(part, labels=part).loss for part in tokens.split(2)]).mean().exp())


@torch.no_grad()
def distilgpt2(data: Path) -> None:
    model, tokens, text = distilgpt2_and_text(data)
    calibration, prompt = [{"input_ids": part} for part in tokens.split(2)], text[:1, :8]
    report("Perplexity in float", perplexity(model, text))
    for label, hardware, most_tokens, most in (
        ("ohmic", None, None, 1.3),
        ("8-bit converters", EIGHT_BITS, 30_000, 3),
    ):
        chips = []

        def converted(hardware: xb.Hardware | None = hardware, chips: list = chips) -> None:
            chips.append(convert(model, hardware, calibration=calibration))
            chips[0](prompt)

        (seconds,) = best_times(converted, rounds=1)
        (batches,) = best_times(lambda: [model(**batch).logits.shape for batch in calibration], rounds=2)
        each = batches / tokens.numel()
        note = f"{seconds:.1f} s against {each * 1e3:.2f} ms"
        report(f"Conversion, {label} / float token", seconds / each, note, most=most_tokens)
        ours, reference = best_times(partial(generate, chips[0], prompt), partial(generate, model, prompt))
        note = f"{ours / NEW_TOKENS * 1e3:.1f} ms a token against {reference / NEW_TOKENS * 1e3:.1f}"
        report("  generation / float", ours / reference, note, most=most)
        report("  perplexity", perplexity(chips[0], text))
