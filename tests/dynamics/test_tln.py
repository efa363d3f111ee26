import pytest
import torch
from hypothesis import given
from torchdiffeq import odeint_adjoint

from tests.support import seeds
from torch_tln import CSTLN, TLN, Solver


def test_winner_takes_all_has_two_attractors_and_a_saddle():
    found = TLN([[0, -2], [-2, 0]], 1).equilibria()
    torch.testing.assert_close(found.state, torch.tensor([[1, 0], [0, 1], [1 / 3, 1 / 3]]))
    assert found.stable.tolist() == [True, True, False]


def test_the_stable_equilibria_of_a_chain_are_its_attractors():
    chain = CSTLN(7)
    found = TLN(chain.weight, chain.bias).equilibria()
    torch.testing.assert_close(found.state[found.stable], chain.attractors())
    assert torch.cdist(chain.saddles(), found.state[~found.stable]).amin(1).max() < 1e-3


@pytest.mark.slow
@given(seeds)
def test_every_trajectory_ends_on_a_listed_stable_equilibrium(seed):
    torch.manual_seed(seed)
    half = -torch.rand(5, 5).double() * 1.3
    network = TLN((half + half.T).fill_diagonal_(0), torch.rand(5) + 0.5)
    found = network.equilibria()
    assert network(0, found.state).abs().max() < 1e-9
    end = network.trajectory(torch.rand(10, 5).double(), [0, 100])[-1]
    end = end[network(0, end).abs().amax(1) < 1e-4]
    assert (torch.cdist(end, found.state[found.stable]).amin(1) < 0.02).all()


def test_only_a_trainable_network_has_parameters_and_the_adjoint_reaches_them():
    assert not list(TLN(torch.zeros(2, 2), 1).parameters())
    network = TLN(torch.zeros(2, 2), 1, trainable=True)
    odeint_adjoint(network, torch.zeros(2), torch.tensor([0.0, 1.0]))[-1].sum().backward()
    assert network.bias.grad.tolist() == pytest.approx([1 - 1 / torch.e] * 2, abs=1e-4)


@pytest.mark.parametrize("solver", [None, "rk4", {"method": "bosh3", "rtol": 1e-6}, Solver()])
def test_a_trajectory_matches_the_closed_form(solver):
    times = torch.linspace(0, 2, 5)
    path = TLN(torch.zeros(1, 1), 1).trajectory([0.0], times, solver=solver)
    torch.testing.assert_close(path[:, 0], 1 - (-times).exp(), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TLN(torch.zeros(2, 3), 1), "square"),
        (lambda: TLN(torch.zeros(2, 2), [1, 2, 3]), "bias"),
        (lambda: TLN([[float("inf")]], 1), "infinity"),
        (lambda: CSTLN(10**6).equilibria(), "limited to 16"),
        (lambda: TLN([[0, -1], [-1, 0]], 1).equilibria(), "degenerate"),
        (lambda: CSTLN(2).trajectory([0, 0], [1, 0]), "increasing"),
        (lambda: CSTLN(2).settle([0, 0], solver="magic"), "method"),
        (lambda: CSTLN(2).settle([0, 0], solver={"tol": 1}), "setting"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
