"""The paper's experiments by name, apart from their code so that they can be listed without torch."""

TITLES = {
    "digits": "A small network's accuracy against the defect rate",
    "wires": "Bits against r_on / r_wire, without defects or mitigation",
    "compensation": "Estimated against actual error current",
    "methods": "Mean and worst bits of each combination of methods",
    "ratio": "Bits against the share of defects that are stuck ON",
    "budget": "Bits against the compensation budget",
    "resnet": "A ResNet's bits by layer and its accuracy",
    "taox": "The effect of the unpublished TaOx constant a",
}
