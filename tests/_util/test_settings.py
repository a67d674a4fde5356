"""A declared setting reaches files, typed changes and result columns with no other code."""

import dataclasses
import json

import pytest
from helpers import CELLS

import torch_xbar as xb
from torch_xbar._util import settings
from torch_xbar.circuit.hardware import with_changes


@dataclasses.dataclass(frozen=True)
class Heated(xb.Hardware):
    kelvin: float | None = settings.setting(settings.Number(unit="K", above=True, optional=True), None)


def test_a_new_setting_needs_only_its_declaration():
    heated = with_changes(Heated(), {"kelvin": 300, "tile": "8x4"})
    assert heated == Heated(kelvin=300.0, tile=(8, 4))
    assert settings.from_plain(Heated, "setting", json.loads(json.dumps(heated.to_dict()))) == heated
    assert settings.columns(heated).items() >= {"kelvin": 300, "tile": "8x4"}.items()
    assert with_changes(heated, {"kelvin": "None"}).kelvin is None
    with pytest.raises(ValueError, match="kelvin must be above 0"):
        Heated(kelvin=0)


@pytest.mark.parametrize("name", CELLS)
def test_result_columns_give_the_hardware_back(name):
    assert with_changes(xb.Hardware(adc_bits=3), settings.columns(CELLS[name])) == CELLS[name]
