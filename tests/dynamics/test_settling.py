import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torchdiffeq import odeint

from tests.support import any_parameters, dense_attractor, dense_weight, filled, noisy, seeds
from torch_tln import CSTLN, Status
from torch_tln.dynamics import Chain, settling
from torch_tln.dynamics.arrays import padded
from torch_tln.dynamics.basins import known_attractor


@pytest.mark.parametrize(
    ("count", "sigma", "repeats"), [(6, 1.0, 500), (100, 0.6, 20), (300, 0.3, 4)]
)
def test_recall_agrees_with_a_dense_solve(images, count, sigma, repeats):
    keys, cues = images[:count], noisy(images[:count], sigma, repeats)
    start = (
        cues.double() @ torch.linalg.pinv(keys.double()) @ CSTLN(count + 1).attractors().double()
    )
    agree = filled(keys).recall(cues).index == dense_attractor(start, horizon=12.0)
    assert agree.float().mean() >= 0.999


@given(st.integers(2, 14), any_parameters, seeds)
def test_no_early_exit_names_the_wrong_attractor(n, parameters, seed):
    """Search the edges of the proved sets: walk from an attractor until the proof gives out."""
    torch.manual_seed(seed)
    chain, weight = Chain(**parameters), dense_weight(n, **parameters)
    network = CSTLN(n, **parameters, dtype=torch.float64)
    inside = network.drive(network.attractors(torch.randint(n - 1, (400,))))
    spread = torch.randn(400, n) * (torch.rand(400, n) < 0.6) + 2 * torch.randn(400, 1)
    outside = inside + 4 * chain.c * spread
    for _ in range(12):
        middle = (inside + outside) / 2
        known = (known_attractor(chain, padded(middle)) >= 0)[:, None]
        inside, outside = torch.where(known, middle, inside), torch.where(known, outside, middle)
    horizon = 25 / min(1, chain.epsilon, chain.delta)
    times = torch.tensor([0, horizon], dtype=torch.float64)
    end = odeint(lambda t, y: chain.c - y + y.relu() @ weight, inside, times, rtol=1e-8)[-1]
    named = known_attractor(chain, padded(inside))
    torch.testing.assert_close(end.relu(), network.attractors(named), atol=0.01 * chain.c, rtol=0)


@pytest.mark.parametrize(
    "parameters", [{"epsilon": 0.25, "delta": 0.5}, {"epsilon": 0.6, "delta": 0.6}]
)
def test_without_polytopes_it_integrates_to_convergence(parameters):
    network, start = CSTLN(6, **parameters), torch.randn(500, 6)
    assert not network.chain.has_polytopes
    settled = network.settle(start)
    assert (settled.index == dense_attractor(start, **parameters, horizon=100.0)).sum() >= 499
    torch.testing.assert_close(settled.state, network.attractors(settled.index))


def test_a_state_inside_a_polytope_is_not_integrated(monkeypatch):
    network, centre = CSTLN(6), torch.randint(6, (20000,))
    start = network.attractors(centre.clamp(max=4)) + 0.4 * torch.randn(20000, 6)
    start = start[network.in_polytope(start, centre)]
    monkeypatch.setattr(settling, "step", None)
    assert len(start) > 2000
    assert network.settle(start).converged.all()


def test_only_undecided_samples_are_stepped(monkeypatch):
    network, rows, step = CSTLN(40), [], settling.step
    monkeypatch.setattr(
        settling, "step", lambda chain, y, *rest: rows.append(len(y)) or step(chain, y, *rest)
    )
    network.settle(torch.cat([network.attractors(), 1e-3 * torch.rand(1, 40)]))
    assert set(rows) == {1}


@pytest.mark.parametrize("solver", [None, "dopri5"])
def test_a_start_on_the_separating_plane_ends_on_the_saddle(solver):
    network = CSTLN(3, dtype=torch.float64)
    settled = network.settle(
        network.attractors().mean(0), solver=solver and {"rtol": 1e-10, "atol": 1e-12}
    )
    assert (settled.index, settled.status, settled.converged) == (-1, Status.SADDLE, False)
    torch.testing.assert_close(settled.state, network.saddles(0), atol=1e-5, rtol=0)


def test_a_solve_that_is_cut_short_is_undecided():
    settled = CSTLN(9).settle(1e-3 * torch.rand(9), solver={"horizon": 0.01})
    assert (settled.index, settled.status) == (-1, Status.UNDECIDED)


@pytest.mark.parametrize(("n", "index"), [(2, 0), (7, -1), (8, 3), (501, -1)])
def test_a_blank_start_stays_symmetric_and_ends(n, index):
    network = CSTLN(n)
    settled = network.settle(torch.stack([torch.zeros(n), network.attractors(0), torch.zeros(n)]))
    assert settled.index.tolist() == [index, 0, index]


def test_huge_starts_end_where_large_ones_do():
    network, start = CSTLN(12), torch.randn(50, 12)
    expected = dense_attractor(1e12 * start, horizon=60.0)
    assert (expected >= 0).all()
    assert torch.equal(network.settle(5e37 * start).index, expected)


def test_the_code_that_accelerators_run_gives_the_same_ends():
    chain, start = Chain(), torch.cat([torch.randn(300, 15), torch.zeros(1, 15)]).double()
    drive = CSTLN(15).drive(start)
    index, last = settling.follow(chain, drive)
    with torch.device("meta"):  # A tensor made without its device would now be caught.
        on_tensors = settling._follow(chain, padded(drive))
    assert torch.equal(on_tensors[0], index)
    torch.testing.assert_close(on_tensors[1], last)


def test_leading_dimensions_and_empty_batches():
    assert CSTLN(4).settle(torch.rand(2, 3, 4)).index.shape == (2, 3)
    assert CSTLN(4).settle(torch.rand(0, 4), solver="rk4").state.shape == (0, 4)
