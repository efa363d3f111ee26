import warnings

import pytest
import torch
from torch import nn

from tests.support import filled, noisy, same_state, snapshot
from torch_tln import AssociativeMemory, FragileMemoryWarning


@pytest.mark.slow
def test_clean_recall_is_perfect_on_108_sequences(images):
    for _ in range(108):
        sequence, memory = images[torch.randperm(1000)[:6]], AssociativeMemory(784)
        assert [int(memory.store(digit)) for digit in sequence] == list(range(6))
        assert torch.equal(memory(sequence), sequence)


@pytest.mark.parametrize(
    ("count", "sigma", "rate"),
    [(6, 1.0, 0.95), (25, 1.0, 0.83), (100, 0.6, 0.68), (300, 0.1, 0.98)],
)
def test_noisy_recall_is_near_the_reference(images, count, sigma, rate):
    rates = []
    for _ in range(max(3, 200 // count)):
        memory = filled(images[torch.randperm(1000)[:count]])
        cues = noisy(memory.keys, sigma, 300 // count)
        rates.append((memory.recall(cues).index == memory.ids.repeat(300 // count)).float().mean())
    assert torch.stack(rates).mean() == pytest.approx(rate, abs=0.06)


def test_keys_map_to_other_values(images, encoder):
    values = torch.randn(8, 2, 3)
    memory = filled(images[:8], values, value_shape=(2, 3), encoder=encoder)
    assert torch.equal(memory(noisy(images[:8], 0.2)), values)
    assert torch.equal(memory.values, values)
    labels = filled(images[:3], [7, 8, 9], value_shape=(), encoder=encoder)
    assert labels(images[:3]).tolist() == [7, 8, 9]


def test_a_pattern_stored_already_gives_its_old_id(images, encoder):
    memory = filled(images[:3], encoder=encoder)
    assert memory.store(images[[1, 5, 5, 0]]).tolist() == [1, 3, 3, 0]
    assert memory.store(torch.where(images[2] == 0, -0.0, images[2])) == 2
    assert len(memory) == 4


def test_a_known_key_with_another_value_is_refused(images, encoder):
    memory = filled(images[:3], torch.eye(3), value_shape=3, encoder=encoder)
    before = snapshot(memory)
    for rows in ([4, 0], [4, 4]):
        with pytest.raises(ValueError, match="different value"):
            memory.store(images[rows], torch.rand(2, 3))
    assert same_state(snapshot(memory), before)
    assert memory.store(images[[4, 0]], torch.eye(3)[[2, 0]]).tolist() == [3, 0]


def test_similarity_tells_strangers_from_noisy_friends(images, encoder):
    memory, cues = filled(images[:6], encoder=encoder), noisy(images[:6], 0.1)
    expected = torch.cosine_similarity(cues, images[:6])
    torch.testing.assert_close(memory.recall(cues).similarity, expected)
    assert memory.recall(torch.randn(20, 784)).similarity.max() < 0.2 < expected.min()


def test_a_cue_that_reaches_no_attractor_says_so(images):
    result = filled(images[:6]).recall(torch.stack([torch.zeros(784), images[2]]))
    assert result.index.tolist() == [-1, 2]
    assert result.converged.tolist() == [False, True]
    assert not result.value[0].any()
    assert result.similarity[0] == 0


@pytest.mark.parametrize("solver", ["dopri5", {"method": "rk4", "horizon": 10}])
def test_a_plain_solve_gives_the_same_recall(images, encoder, solver):
    memory, cues = filled(images[:6], encoder=encoder), noisy(images[:6], 1.0, 5)
    assert torch.equal(memory.recall(cues, solver=solver).index, memory.recall(cues).index)


def test_a_trajectory_runs_from_the_target_to_the_attractor(images):
    memory, cues = filled(images[:6]), noisy(images[:6], 0.3)
    path = memory.trajectory(cues, [0, 1, 30])
    torch.testing.assert_close(path[0], memory.encoder(cues))
    torch.testing.assert_close(path[-1], memory.network.attractors(), atol=1e-3, rtol=0)


def test_it_warns_once_when_it_has_become_fragile(images):
    memory = AssociativeMemory(784)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        memory.store(images[:50])
        assert not caught
        for batch in images[50:400].split(25):
            memory.store(batch)
    assert [warning.category for warning in caught] == [FragileMemoryWarning]
    assert caught[0].filename == __file__
    assert all(word in str(caught[0].message) for word in ("consolidate()", "nearest", "forget()"))


def test_repr_says_what_it_holds(images):
    text = repr(filled(images[:3], capacity=5))
    assert all(part in text for part in ("shape=(784,)", "stored=3", "capacity=5", "CSTLN(n=4"))


@pytest.mark.slow
def test_training_mode_gives_the_same_output_and_a_useful_gradient(images, encoder):
    """A layer in front of the memory learns to send each digit to the next one's attractor."""
    front = nn.Linear(784, 784)
    model = nn.Sequential(front, filled(images[:6], encoder=encoder))
    wanted, optimiser = images[:6].roll(1, 0), torch.optim.Adam(front.parameters(), 1e-3)
    assert (model(images[:6]) == wanted).all(1).sum() <= 2
    for _ in range(80):
        output = model.train()(images[:6])
        assert torch.equal(output, model.eval()(images[:6]))
        optimiser.zero_grad()
        nn.functional.mse_loss(output, wanted).backward()
        optimiser.step()
    assert (model(images[:6]) == wanted).all(1).sum() >= 5


def test_storing_between_forward_and_backward_leaves_the_gradient_alone(images, encoder):
    gradients = []
    for later in (images[:0], images[6:9]):
        memory, cues = filled(images[:6], encoder=encoder, capacity=6), images[:6].clone()
        output = memory(cues.requires_grad_())
        memory.store(later)
        gradients.append(torch.autograd.grad(output.square().sum(), cues)[0])
    assert torch.equal(*gradients)


def test_the_gradient_is_finite_for_blank_and_huge_cues_and_does_not_depend_on_chunks(monkeypatch):
    memory = filled(torch.randn(50, 8), encoder="nearest")
    cues = (torch.randn(30, 8) * torch.tensor([0, 1, 1e30]).repeat(10)[:, None]).requires_grad_()
    (whole,) = torch.autograd.grad(memory(cues).sum(), cues)
    monkeypatch.setattr("torch_tln._utils.numerics.CHUNK", 400)
    assert whole.isfinite().all()
    torch.testing.assert_close(torch.autograd.grad(memory(cues).sum(), cues)[0], whole)
