"""The `demo` command: a first look that needs no network and no files."""

import argparse

from torch.utils.data import Subset

from ... import data, models
from ..._util.progress import progress_bar
from ..._util.seeds import seeded
from ..._util.threads import one_thread_each
from ...analysis.evaluation import evaluate
from ...analysis.profiling import profile
from ...chip.convert import convert
from ...chip.diagnosis import without_diagnosis
from ..report import Report, Scores, reporting

_MITIGATIONS = ("none", "rs", "oc", "pm", "rs+oc", "rs+pm", "oc+pm", "rs+oc+pm")
_RATE, _EPOCHS, _CALIBRATION = 0.1, 6, 128
_ON_CIFAR = "torch-xbar evaluate --defects 10% --mitigation none rs+oc+pm"
_LEGEND = """\
rs: row shuffling. oc: output compensation. pm: parasitic-aware mapping.
The digital share is compensation's part of the multiply-adds."""


@reporting
def run_demo(args: argparse.Namespace) -> Report:
    training, test = data.digits(train=True), data.digits()
    calibration = Subset(training, range(_CALIBRATION))
    with one_thread_each(), seeded(0):
        model = models.train(models.resnet20(pretrained=False), training, epochs=_EPOCHS, progress=None)
    scores = Scores(evaluate(model, test, progress=False))
    with progress_bar("Converting and evaluating", len(_MITIGATIONS), None) as advance:
        for mitigation in _MITIGATIONS:
            chip = without_diagnosis()(convert)(
                model, defects=_RATE, mitigation=mitigation, calibration=calibration, progress=False
            )
            scores.add(chip, evaluate(chip, test, progress=False))
            advance(1)
    bits = profile(chip, test, batch_size=len(test), progress=False)

    paragraphs: list[object] = [
        f"ResNet-20, just trained on {len(training):,} handwritten digits and tested on {len(test)} others,\n"
        f"on simulated crossbars with wire resistance and {_RATE:.0%} of their cells stuck:",
        scores,
        _LEGEND,
        f"Bit accuracy of each layer with {_MITIGATIONS[-1]}:",
        bits,
        "This is not CIFAR-10: the digits are 8×8 pixels and far easier. For the published ResNet-20\n"
        "on CIFAR-10 (both are downloaded once, unless you pass --checkpoint and --data), run:",
        f"  {_ON_CIFAR}",
    ]
    settings = {"model": "resnet20", "data": "digits", "images": len(test), "defect_rate": _RATE}
    results = {"settings": settings, **scores.to_dict(), "profile": bits.to_dict()}
    return Report(paragraphs, results | {"cifar10_command": _ON_CIFAR})
