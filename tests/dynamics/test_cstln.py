import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchdiffeq import odeint, odeint_adjoint

from tests.dense import dense_path
from tests.support import (
    any_parameters,
    dense_weight,
    has_polytope,
    polytope_bounds,
    polytope_parameters,
    seeds,
)
from torch_tln import CSTLN
from torch_tln.dynamics.chain import Chain, split_modes

sizes = st.integers(3, 12)


def chain(n, parameters):
    return CSTLN(n, **parameters, dtype=torch.float64)


def spectrum(network, state):
    return torch.linalg.eigvals(torch.func.jacrev(lambda x: network(0, x))(state)).real


@given(st.integers(1, 12), any_parameters, seeds)
def test_the_field_equals_the_dense_one(n, parameters, seed):
    torch.manual_seed(seed)
    x, weight = torch.randn(2, 5, n).double(), dense_weight(n, **parameters)
    torch.testing.assert_close(
        chain(n, parameters)(0, x), (x @ weight + parameters["c"]).relu() - x
    )
    torch.testing.assert_close(chain(n, parameters).weight, weight)


@given(sizes, any_parameters)
def test_lemma_1_each_pair_holds_a_stable_equilibrium(n, parameters):
    network = chain(n, parameters)
    for index, state in enumerate(network.attractors()):
        assert network(0, state).abs().max() < 1e-12
        assert network.cell(state).nonzero().flatten().tolist() == [index, index + 1]
        assert spectrum(network, state).max() < 0


@given(sizes, any_parameters)
def test_lemma_2_each_triple_holds_a_saddle_whose_one_unstable_rate_is_delta(n, parameters):
    network = chain(n, parameters)
    for index, state in enumerate(network.saddles()):
        assert network(0, state).abs().max() < 1e-12
        assert network.cell(state).nonzero().flatten().tolist() == [index, index + 1, index + 2]
        rates = spectrum(network, state)
        assert rates[rates > -1e-9].tolist() == pytest.approx([parameters["delta"]])


@pytest.mark.slow
@given(sizes, any_parameters, seeds)
def test_the_energy_never_rises(n, parameters, seed):
    torch.manual_seed(seed)
    network, start = chain(n, parameters), torch.rand(20, n).double()
    energy = network.energy(
        network.trajectory(start, torch.linspace(0, 3, 30), solver={"rtol": 1e-8})
    )
    assert energy.diff(dim=0).max() < 1e-6
    matrix = torch.eye(n) - dense_weight(n, **parameters)
    expected = ((start @ matrix) * start).sum(1) / 2 - parameters["c"] * start.sum(1)
    torch.testing.assert_close(energy[0], expected)


def test_the_dense_reference_follows_the_papers_equation():
    start, weight, times = torch.randn(3, 5).double(), dense_weight(5), torch.arange(4.0).double()
    path = odeint(lambda t, x: (x @ weight + 2).relu() - x, start, times, rtol=1e-10, atol=1e-11)
    found = dense_path(start @ weight + 2, weight, 2, times)
    torch.testing.assert_close(found, path @ weight + 2, atol=1e-5, rtol=0)


@given(sizes, polytope_parameters, seeds)
def test_polytopes_are_invariant_and_their_plane_is_never_crossed(n, parameters, seed):
    torch.manual_seed(seed)
    network, (alpha, beta) = chain(n, parameters), polytope_bounds(**parameters)
    centre = torch.randint(n, (60,))
    gap = (torch.arange(n) - centre[:, None]).abs()
    inward = torch.rand(60, n).double() ** 4 * 3 + 1e-3
    drive = torch.where(gap == 0, alpha + inward, torch.where(gap == 1, beta - inward, -inward))
    weight, c = dense_weight(n, **parameters), parameters["c"]
    times = torch.linspace(0, 4, 40).double()
    path = dense_path(drive, weight, c, times, rtol=1e-9, atol=1e-11)
    assert (path[:, gap == 0] >= alpha - 1e-6).all()
    assert (path[:, gap == 1] <= beta + 1e-6).all()
    assert (path[:, gap > 1] <= 1e-6).all()
    for row in ((centre > 0) & (centre < n - 1)).nonzero().flatten():
        side = (path[:, row, centre[row] - 1] - path[:, row, centre[row] + 1]).sign()
        assert (side == side[0]).all()
    state = torch.linalg.solve(weight, drive - c, left=False)
    assert network.in_polytope(state, centre).all()
    assert not network.in_polytope(torch.zeros(n).double(), 0)


@given(any_parameters)
def test_polytopes_exist_exactly_under_the_three_conditions(parameters):
    assert CSTLN(4, **parameters).chain.has_polytopes == has_polytope(parameters)


@pytest.mark.slow
def test_both_solvers_of_torchdiffeq_take_it_as_it_is():
    network, times = CSTLN(5), torch.tensor([0.0, 1.0])
    start = torch.rand(3, 5, requires_grad=True)
    direct, adjoint = (
        torch.autograd.grad(solve(network, start, times)[-1].square().sum(), start)[0]
        for solve in (odeint, odeint_adjoint)
    )
    assert direct.abs().max() > 0.01
    torch.testing.assert_close(direct, adjoint, atol=1e-3, rtol=1e-2)


def test_a_long_chain_holds_no_matrix():
    network = CSTLN(1_000_000)
    assert network(0, network.attractors(123_456)).abs().max() < 1e-6


@pytest.mark.parametrize(
    "options",
    [{"epsilon": 0}, {"epsilon": 1}, {"delta": -1}, {"c": float("nan")}, {"c": "1"}, {"n": 0}],
)
def test_invalid_parameters_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} must"):
        CSTLN(**{"n": 3, **options})


def test_wrong_states_and_indices_are_refused():
    with pytest.raises(ValueError, match="must end in 4"):
        CSTLN(4)(0, torch.zeros(5))
    with pytest.raises(ValueError, match="from 0 to 2"):
        CSTLN(4).attractors(3)
    with pytest.raises(ValueError, match="NaN"):
        CSTLN(2).settle([0.0, float("nan")])


@pytest.mark.parametrize("n", [1, 2, 3, 8, 9, 40])
def test_the_split_modes_are_those_of_the_dense_weight(n):
    weight = dense_weight(n)
    weak, inverse = split_modes(Chain(), n, weight, 0.2)
    expected = torch.linalg.pinv(weight, atol=0.2 * 3, hermitian=True)
    torch.testing.assert_close(inverse, expected)
    torch.testing.assert_close(weak @ weak.T, torch.eye(n).double() - weight @ expected)
