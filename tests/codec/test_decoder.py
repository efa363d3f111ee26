import torch

from tests.support import filled


def test_it_is_the_frozen_row_recursion():
    values = torch.randn(7, 4).double()
    memory = filled(torch.eye(9)[:6], values[:6], value_shape=4, dtype=torch.float64)
    before = memory.decoder.weight
    memory.store(torch.eye(9)[6], values[6])
    rows = [values[0] * 1.1 / 2]
    for value in values:
        rows.append(value * 1.1 - rows[-1])
    torch.testing.assert_close(memory.decoder.weight, torch.stack(rows))
    torch.testing.assert_close(memory.decoder.weight[:-1], before)
    state = torch.rand(5, 8).double()
    torch.testing.assert_close(memory.decoder(state), state @ torch.stack(rows))


def test_it_is_exact_at_every_attractor_of_a_long_chain(images):
    memory = filled(images, encoder="nearest")
    assert torch.equal(memory.decoder(memory.network.attractors()), images)
