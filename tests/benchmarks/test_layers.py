from functools import partial

import pytest

from benchmarks import layers


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(
    ("task", "build"),
    [
        (layers.bit_patterns, layers.self_attention),
        (layers.bit_patterns, partial(layers.pooled, 8, 8)),
        (layers.latch, partial(layers.pooled, 20, None)),
        (partial(layers.shuffled_digits, None), layers.slots),
    ],
)
def test_every_model_and_its_baseline_fit_their_task(task, build, soft):
    inputs, labels = task()
    assert build(soft)(inputs[:4]).shape == (4, labels.max() + 1)
