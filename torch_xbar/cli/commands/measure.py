"""The commands that measure a chip: evaluate, profile and summary."""

import argparse

from ...analysis.evaluation import evaluate
from ...analysis.profiling import profile
from ...analysis.summary import summary
from ...nn.base import Call, answering
from ..inputs.chips import ChipOptions, one_chip
from ..inputs.images import asked_for
from ..options import resolve_costs
from ..report import Report, Scores, reporting


@reporting
def run_evaluate(args: argparse.Namespace) -> Report:
    recipe = ChipOptions(args)
    recipe.prepare(test_images=True)
    images, scores = recipe.images, None
    assert images is not None
    for mitigation in recipe.mitigations[: None if args.chip is None else 1]:
        # Converting comes first, so that a bad defect map is found before a pass over the data.
        chip = recipe.chip(mitigation)
        if scores is None:
            # A saved chip keeps its float weights, so its reference needs no checkpoint or download.
            own_weights = args.chip is not None and args.checkpoint is None
            with answering(Call.exact):
                reference = evaluate(
                    chip if own_weights else recipe.model, images, batch_size=args.batch_size
                )
            scores = Scores(reference)
        scores.add(chip, evaluate(chip, images, batch_size=args.batch_size))
    assert scores is not None
    return Report([recipe.heading(), scores], {"settings": recipe.settings(), **scores.to_dict()})


@reporting
def run_profile(args: argparse.Namespace) -> Report:
    recipe, chip = one_chip(args, test_images=True)
    assert recipe.images is not None
    table = profile(chip, recipe.images, batch_size=args.batch_size)
    others = {"idle": table.idle, "tuned_steps": table.tuned_steps}
    return Report([recipe.heading(), table], {"settings": recipe.settings(), **table.to_dict(), **others})


@reporting
def run_summary(args: argparse.Namespace) -> Report:
    costs = resolve_costs(args)
    recipe, chip = one_chip(args, test_images=asked_for(args))
    table = summary(chip, recipe.images, costs)
    data = {"settings": recipe.settings(), "costs": costs.to_dict(), **table.to_dict()}
    return Report([recipe.heading(), table], data)
