import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.search.paths import force
from tests.support import noisy
from tests.test_products import Coarse
from torch_tln.search.filter import EVERY_ROW
from torch_tln.search.index import LocalIndex
from torch_tln.search.metric import L2
from torch_tln.search.prefilter import FloatPrefilter


def prefilter_of(keys):
    prefilter = FloatPrefilter(L2, keys, None)
    prefilter.catch_up(keys)
    return prefilter


@pytest.mark.parametrize("setting", ["centred", "highest", "high", "medium"])
@pytest.mark.parametrize("size", [1, 3, 784])
@pytest.mark.parametrize("offset", [0, 1e3])
def test_every_score_lies_between_its_bounds(setting, size, offset):
    keys, cues = torch.randn(300, size) + offset, 30 * torch.randn(200, size) + offset
    prefilter, quick = prefilter_of(keys), setting != "centred"
    torch.set_float32_matmul_precision(setting if quick else "highest")
    try:
        with Coarse({"high": 13, "medium": 16}.get(setting, 0)):
            shortlist = prefilter.shortlist(cues, keys, 300, EVERY_ROW, quick)
    finally:
        torch.set_float32_matmul_precision("highest")
    rows, lower, upper = (part[:, :300] for part in shortlist)
    q, p = cues.double() - prefilter.centre, keys.double() - prefilter.centre
    scores = (q @ (keys.double() if quick else p).T - p.square().sum(1) / 2).gather(1, rows)
    assert ((lower <= scores) & (scores <= upper)).all()
    if setting in ("high", "medium") and (size, offset) == (1, 0):
        # The bound is reached to within a third, so it hides no mistake.
        assert ((2 * scores - lower - upper).abs() / (upper - lower)).max() > 2 / 3


def test_clear_answers_cost_one_host_sync(images, monkeypatch):
    syncs = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*function.tags}:
                syncs.append(function.overloadpacket.__name__)
            return function(*args, **(kwargs or {}))

    cues = noisy(images[:200], 0.1)
    force("float", monkeypatch)
    with Watch():
        found = LocalIndex(L2, images).search(cues, 1).rows
    assert found[:, 0].tolist() == list(range(200))
    assert [name for name in syncs if name != "index"] == ["_local_scalar_dense"]
