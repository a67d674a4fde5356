"""The commands that measure a chip: evaluate, profile and summary."""

import argparse

from ..analysis.evaluation import evaluate
from ..analysis.profiling import profile
from ..analysis.summary import summary
from ..mapping.mitigation import DEFAULT
from ..nn.base import Call, answering
from .images import asked_for
from .options import whole_number
from .recipe import Recipe, add_recipe_options, one_chip
from .report import Report, Scores, reporting


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "evaluate",
        help="accuracy under each mitigation, beside the float model's",
        description="Accuracy under each mitigation, beside the float model's.\n"
        "Give several mitigations by spaces, commas or repeating; all of them meet the same defects.",
        epilog="""examples:
  torch-xbar evaluate
  torch-xbar evaluate --data cifar10 --checkpoint resnet20.th --limit 1000
  torch-xbar evaluate --defects 30% --set encoding=differential --mitigation rs+oc+pm rs+fit
  torch-xbar evaluate --model resnet18 --data imagenet --limit 500
  torch-xbar evaluate --model my_nets:build --checkpoint mine.pt --json""",
    )
    add_recipe_options(parser, needs_data=True, mitigations=f"none {DEFAULT}", scores=True)
    _add_batch_size(parser, 128)
    parser.set_defaults(run=reporting(_evaluate))

    parser = subparsers.add_parser(
        "profile",
        help="bit accuracy, layer by layer",
        description="Each layer's bit accuracy, on its own input and accumulated against the float network.",
        epilog="""examples:
  torch-xbar profile --limit 256
  torch-xbar profile --hardware paper --mitigation rs+pm --defects 1% --limit 32""",
    )
    add_recipe_options(parser, needs_data=True)
    _add_batch_size(parser, 32)
    parser.set_defaults(run=reporting(_profile))

    parser = subparsers.add_parser(
        "summary",
        help="what is mapped where, and at what cost",
        description="Crossbars, cells, defects and digital work by layer. With --data, read power too.",
        epilog="""examples:
  torch-xbar summary --set tile=64x64
  torch-xbar summary --chip chip.safetensors --data cifar10 --limit 64""",
    )
    add_recipe_options(parser, needs_data=False)
    parser.set_defaults(run=reporting(_summary))


def _add_batch_size(parser: argparse.ArgumentParser, default: int) -> None:
    parser.add_argument(
        "--batch-size",
        type=whole_number(1),
        default=default,
        metavar="N",
        help="images that run at once (default: %(default)s)",
    )


def _evaluate(args: argparse.Namespace) -> Report:
    recipe = Recipe(args)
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


def _profile(args: argparse.Namespace) -> Report:
    recipe, chip = one_chip(args, test_images=True)
    assert recipe.images is not None
    table = profile(chip, recipe.images, batch_size=args.batch_size)
    return Report(
        [recipe.heading(), table], {"settings": recipe.settings(), **table.to_dict(), "idle": table.idle}
    )


def _summary(args: argparse.Namespace) -> Report:
    recipe, chip = one_chip(args, test_images=asked_for(args))
    table = summary(chip, recipe.images)
    return Report([recipe.heading(), table], {"settings": recipe.settings(), **table.to_dict()})
