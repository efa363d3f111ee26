import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.support import noisy
from torch_tln.search.float_screen import FloatScreen


def screen_of(keys):
    screen = FloatScreen(keys)
    screen.catch_up(keys)
    return screen


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("size", [1, 3, 784])
@pytest.mark.parametrize("offset", [0, 1e3])
def test_every_score_lies_between_its_bounds(narrow, size, offset):
    keys, cues = torch.randn(300, size) + offset, 30 * torch.randn(200, size) + offset
    screen = screen_of(keys)
    rows, lower, upper = screen.shortlist(cues, keys, 300, None, narrow)
    q, p = cues.double() - screen.centre, keys.double() - screen.centre
    scores = (q @ p.T - p.square().sum(1) / 2).gather(1, rows)
    assert ((lower <= scores) & (scores <= upper)).all()
    if narrow and size == 1:  # The bound is reached to within a third, so it hides no mistake.
        assert ((2 * scores - lower - upper).abs() / (upper - lower)).max() > 2 / 3


def test_clear_answers_cost_one_host_sync(images):
    syncs = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*function.tags}:
                syncs.append(function.overloadpacket.__name__)
            return function(*args, **(kwargs or {}))

    cues = noisy(images[:200], 0.1)
    with Watch():
        found = screen_of(images).find(cues, images, 1, None)
    assert found[:, 0].tolist() == list(range(200))
    assert [name for name in syncs if name != "index"] == ["nonzero"]
