"""The nearest encoder's path for a GPU, run and counted on the CPU."""

import pytest
import torch

from tests.accelerator import as_accelerator, counted
from tests.support import filled, noisy, true_distances
from tests.test_products import Coarse


@pytest.fixture(autouse=True)
def _accelerator():
    with as_accelerator():
        yield


CALLS = {
    "forward": lambda memory, cues: memory(cues),
    "search": lambda memory, cues: memory.search(cues, 10).index,
    "classify": lambda memory, cues: memory.classify(cues),
}


@pytest.fixture(scope="module", params=["l2", "cosine"])
def large(request):
    """60,000 keys with few entries, since the counts do not depend on that."""
    generator = torch.Generator().manual_seed(0)
    keys, cues = (torch.rand(count, 24, generator=generator) for count in (60_000, 1024))
    options = {"encoder": "nearest", "duplicates": "keep", "metric": request.param}
    memory = filled(keys, labels=torch.arange(60_000) % 10, **options)
    return memory, cues, true_distances(cues[:4], keys, request.param).topk(10, largest=False)[1]


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_a_large_batch_takes_forty_launches_and_one_wait(large, call):
    memory, cues, nearest = large
    CALLS[call](memory, cues[:2])
    with counted() as cost:
        found = CALLS[call](memory, cues)
    assert len(cost.launches) <= 40
    assert len(cost.syncs) == 1
    assert cost.launches.count("addmm_") == 1
    assert "addmm_" not in cost.in_float64
    first = nearest[:, 0]
    expected = {"forward": memory.keys[first], "search": nearest, "classify": first % 10}
    assert torch.equal(found[:4], expected[call])


@pytest.mark.slow
def test_forgotten_and_excluded_keys_cost_no_further_wait(images):
    memory, cues = filled(images, encoder="nearest"), noisy(images[:100], 0.3)
    memory.forget([3, 50])
    memory(cues)
    with counted() as cost:
        found = memory.search(cues, 2).index
    assert len(cost.syncs) == 1
    assert torch.equal(found, memory.ids[true_distances(cues, memory.keys).argsort()[:, :2]])


@pytest.mark.parametrize(("setting", "dropped"), [("high", 13), ("medium", 16)])
@pytest.mark.parametrize("offset", [0, 50])
def test_the_product_follows_a_reduced_precision_and_the_answers_do_not(
    images, setting, dropped, offset
):
    keys, cues = images[:900] + offset, images[900:] + offset
    memory = filled(keys, encoder="nearest")
    memory(cues[:2])
    torch.set_float32_matmul_precision(setting)
    try:
        with Coarse(dropped) as hardware, counted() as cost:
            found = memory.search(cues, 5).index
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(found, torch.cdist(cues.double(), keys.double()).argsort()[:, :5])
    assert hardware.rounded == 1
    assert len(cost.syncs) == 1 or offset


@pytest.mark.parametrize("metric", ["l2", "cosine"])
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("count", [1, 100])
def test_cues_that_are_not_finite_are_refused(images, metric, call, count):
    memory = filled(images[:count], encoder="nearest", metric=metric, labels=0)
    for bad in torch.nan, torch.inf:
        cues = images[:3].clone()
        cues[1, 7] = bad
        with pytest.raises(ValueError, match=r"first at \(1, 7\).*`mask`"):
            CALLS[call](memory, cues)


@pytest.mark.parametrize("count", [1, 2, 100])
def test_a_blank_cue_recalls_nothing_under_the_cosine_metric(images, count):
    memory = filled(images[:count], encoder="nearest", metric="cosine", labels=-1)
    cues = torch.stack([images[0], torch.zeros(784)])
    assert memory.recall(cues).index.tolist() == [0, -1]
    with pytest.warns(UserWarning, match="label -1"):
        memory.classify(cues)
