import math

import pytest
import torch
from torchdiffeq import odeint

from torch_tln.control import Trigger

TIMES = torch.linspace(0, 60, 241)


def test_a_mismatch_gives_one_pulse_of_the_predicted_height():
    latch, _, gate = odeint(Trigger(), torch.zeros(3), TIMES).T
    torch.testing.assert_close(latch, 1 - (-TIMES / 10).exp(), atol=1e-4, rtol=0)
    torch.testing.assert_close(gate[:100], 1 - (-5 * latch[:100]).exp(), atol=1e-4, rtol=0)
    assert gate.max() == pytest.approx(1 - math.exp(-5), abs=0.005)
    assert gate[-1] < 0.005


def test_a_match_leaves_the_gate_shut():
    trigger = Trigger()
    assert odeint(lambda t, z: trigger(t, z, 1.0), torch.zeros(3), TIMES)[:, 2].max() < 1e-4


def test_a_mismatch_mended_early_leaves_the_papers_gate_ajar_but_not_the_held_one():
    def last_gate(trigger):
        return odeint(lambda t, z: trigger(t, z, (t > 0.3).float()), torch.zeros(3), TIMES)[-1, 2]

    assert last_gate(Trigger(hold=None)) > 0.1
    assert last_gate(Trigger()) < 0.005


def test_only_the_euclidean_similarity_sees_length():
    a = torch.tensor([3e20, 4e20])
    assert Trigger().compare(a, 3 * a) == pytest.approx(1)
    assert Trigger(similarity="euclidean").compare(a, 3 * a) == pytest.approx(0.5)


@pytest.mark.parametrize(
    "options",
    [
        {"duration": 0.1},
        {"tau_decay": 0},
        {"tau_latch": 0.1},
        {"threshold": 1.5},
        {"similarity": "l1"},
    ],
)
def test_parameters_that_cannot_work_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Trigger(**options)
