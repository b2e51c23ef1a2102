"""An executor's own threads may draw random numbers, which says nothing of the model."""

import random

import legacy
import pytest

import torchpf as pf
from torchpf.statespace.randomness import DrawWatch


@pytest.mark.filterwarnings("error")
def test_a_draw_from_pythons_generator_is_blamed_only_on_a_model_in_this_process():
    external = legacy.model(4, pf.External(lambda member, step: member, 4, random=False))
    with DrawWatch(external, external.device):
        random.random()
    with pytest.warns(match="drew random numbers"), DrawWatch(legacy.model(4), external.device):
        random.random()
