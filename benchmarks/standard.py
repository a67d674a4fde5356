"""What `auto` keeps of the networks that papers report. It resumes where it stopped.

The folders are those of hub.py, and `sst-2/` with `train-sample.tsv` and `dev.tsv`.
"""

import argparse
import json
import operator
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import hub
import measure
import torch
from torch import nn

import torch_xbar as xb
from torch_xbar.batching.outputs import scores_of

CONVERTERS = {"dac_bits": 8, "adc_bits": 8, "subtract": "analog", "input_scale": "vector"}
PAIRS = {"encoding": "differential"}
CHIPS = {
    "ideal": {"hardware": xb.Hardware(**CONVERTERS), "defects": 0.1, "budget": 0.1},
    "rram-wan": {
        "hardware": xb.Hardware.preset("rram-wan", **CONVERTERS, **PAIRS),
        "defects": 0.1,
        "budget": 0,
    },
    "pairs": {"hardware": xb.Hardware(**PAIRS), "defects": 0.2, "budget": 0},
}
# Pictures or sentences to calibrate on.
SAMPLES = 256


class Task(NamedTuple):
    """`run` gives a network's results on the test data. `score` sets a chip's against float's."""

    model: nn.Module
    calibration: Any
    run: Callable[[nn.Module], Any]
    score: Callable[[Any, Any], float]


def images(model: nn.Module, config: dict, data: Path) -> Task:
    test = hub.pictures(data / "imagenet-sample", config)

    def answers(network: nn.Module) -> list[int]:
        return torch.cat([scores_of(network(part)).argmax(1) for part in test.split(10)]).tolist()

    calibration = hub.pictures(data / "imagenet-calibration", config, SAMPLES)
    return Task(model, calibration, answers, lambda *both: 100 * statistics.mean(map(operator.eq, *both)))


def resnet(name: str, data: Path) -> Task:
    model = hub.from_timm(name)
    return images(model, model.pretrained_cfg, data)


def vit(data: Path) -> Task:
    from transformers import AutoImageProcessor, AutoModelForImageClassification

    name = "google/vit-base-patch16-224"
    processor = AutoImageProcessor.from_pretrained(name)
    config = {"mean": processor.image_mean, "std": processor.image_std}
    return images(AutoModelForImageClassification.from_pretrained(name).eval(), config, data)


def distilbert(data: Path) -> Task:
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    name = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
    encode = partial(AutoTokenizer.from_pretrained(name), padding=True, return_tensors="pt")
    model = AutoModelForSequenceClassification.from_pretrained(name).eval()

    def read(file: str) -> list[list[str]]:
        return [line.split("\t") for line in (data / "sst-2" / file).read_text(encoding="utf-8").splitlines()]

    def accuracy(network: nn.Module) -> float:
        test, correct = sorted(read("dev.tsv"), key=lambda pair: len(pair[0])), 0
        for start in range(0, len(test), hub.BATCH):
            texts, labels = zip(*test[start : start + hub.BATCH], strict=True)
            answers = network(**encode(list(texts))).logits.argmax(1)
            correct += int((answers == torch.tensor(list(map(int, labels)))).sum())
        return 100 * correct / len(test)

    calibration = dict(encode([text for text, _ in read("train-sample.tsv")[:SAMPLES]]))
    return Task(model, calibration, accuracy, lambda own, reference: reference - own)


def distilgpt2(data: Path) -> Task:
    model, tokens, text = hub.distilgpt2_and_text(data)
    return Task(model, {"input_ids": tokens}, partial(hub.perplexity, tokens=text), operator.truediv)


SAME = "same answer as float, %", "least"
# Each network's task, its measure, and its target on each chip.
NETWORKS: dict[str, tuple[Callable[[Path], Task], tuple[str, str], dict[str, float]]] = {
    "resnet18": (partial(resnet, "resnet18"), SAME, {"ideal": 97, "rram-wan": 92, "pairs": 93}),
    "resnet50": (partial(resnet, "resnet50"), SAME, {"ideal": 97, "rram-wan": 92}),
    "vit": (vit, SAME, {"ideal": 97, "rram-wan": 92}),
    "distilbert": (distilbert, ("points lost", "most"), {"ideal": 0.5, "rram-wan": 1.5}),
    "distilgpt2": (distilgpt2, ("perplexity / float", "most"), {"ideal": 1.03, "rram-wan": 1.5}),
}


def stored(file: Path, compute: Callable[[], Any]) -> Any:
    if not file.exists():
        file.write_text(json.dumps(compute()))
    return json.loads(file.read_text())


def point(task: Task, chip: str, seed: int) -> dict[str, Any]:
    started = time.perf_counter()
    options = {"mitigation": "auto", "calibration": task.calibration, "seed": seed, "progress": False}
    converted = xb.convert(task.model, **CHIPS[chip], **options)
    seconds, table = time.perf_counter() - started, xb.summary(converted)
    assert table.analog_share == 1, "every matrix weight must be on crossbars"
    chosen = {row.name: row.mitigation for row in table}
    found = {"digital_share": table.digital_share, "convert_seconds": seconds, "chosen": chosen}
    return found | {"results": task.run(converted)}


@torch.no_grad()
def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="+", choices=NETWORKS)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--chips", nargs="+", choices=CHIPS, default=list(CHIPS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--out", type=Path, default=Path("build/standard"), help="empty it to measure anew")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.networks:
        load, (what, bound), targets = NETWORKS[name]
        task = load(options.data)
        reference = stored(options.out / f"{name}.float.json", partial(task.run, task.model))
        for chip in (chip for chip in options.chips if chip in targets):
            rows = [
                stored(options.out / f"{name}.{chip}.{seed}.json", partial(point, task, chip, seed))
                for seed in options.seeds
            ]
            scores = [task.score(row["results"], reference) for row in rows]
            note = f"{min(scores):.4g} to {max(scores):.4g}; {rows[0]['digital_share']:.1%} digital"
            measure.report(f"{name}, {chip}: {what}", statistics.mean(scores), note, **{bound: targets[chip]})
    return 1 if measure.missed else 0


if __name__ == "__main__":
    sys.exit(main())
