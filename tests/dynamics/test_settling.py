import sys
from functools import cache

import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support import any_parameters, dense_attractor, dense_weight, filled, noisy, seeds
from torch_tln import CSTLN, Status
from torch_tln.dynamics import Chain, settling, stepping
from torch_tln.kernels.constants import NOT_FINITE, RESTING
from torch_tln.nn import MemoryLayer

DTYPES = [torch.float32, torch.float64]


@pytest.mark.slow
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


@cache
def solved(n, seed, epsilon, delta, c):
    """Starts of many sizes, and their attractors. The three forms share one solve."""
    torch.manual_seed(seed)
    start = c * torch.randn(100, n, dtype=torch.float64) * (2 * torch.rand(100, 1))
    return start, dense_attractor(start, epsilon, delta, c, horizon=30 / min(1, epsilon, delta))


@pytest.mark.slow
@settings(max_examples=4)
@example(9, {"epsilon": 0.9, "delta": 2.0, "c": 1.0}, torch.float32, 0)
@example(7, {"epsilon": 0.7, "delta": 0.7, "c": 3.0}, torch.float64, 0)  # a cone, and no polytope
@example(5, {"epsilon": 0.6, "delta": 0.7, "c": 0.3}, torch.float32, 0)  # neither
@given(st.integers(2, 24), any_parameters, st.sampled_from(DTYPES), seeds)
def test_every_form_agrees_with_a_dense_solve(form, n, parameters, dtype, seed):
    chain, (start, expected) = Chain(**parameters), solved(n, seed, **parameters)
    product = (start @ dense_weight(n, **parameters)).to(dtype)
    outcomes, _ = form(chain, product, torch.full((n,), chain.c, dtype=dtype))
    assert (outcomes == expected).sum() >= 99


@pytest.mark.parametrize("dtype", DTYPES)
def test_every_form_keeps_a_symmetric_start_symmetric(form, dtype):
    half = torch.randn(16, 45, dtype=dtype)
    drive = (half + half.flip(1)) / 100
    outcomes, last = form(Chain(), drive, drive.new_ones(45), 12)
    assert (outcomes < 0).all()
    assert torch.equal(last, last.flip(1))
    assert (last - drive - 1).abs().amax(1).min() > 0.1


@pytest.mark.slow
def test_every_form_tells_how_a_drive_ended(form):
    network = CSTLN(3)
    saddle, inf = network.drive(1.5 * network.saddles(0)), torch.inf
    rows = [[3e38, 2e38, -3e38], [0, torch.nan, 0], [inf, 0, 0], [0, 1, -inf], [-1e9, -1e9, -1e9]]
    drive = torch.cat([saddle.expand(2, 3), torch.tensor(rows)])
    outcomes, last = form(network.chain, drive, torch.zeros(3), 64)
    assert outcomes.tolist() == [RESTING] * 2 + [0] + [NOT_FINITE] * 3 + [-1]
    torch.testing.assert_close(last[:2].relu(), network.saddles([0, 0]), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_every_form_ignores_neurons_that_are_far_below_the_rest(form):
    """The layers pad their chains in this way."""
    start = torch.randn(60, 6, dtype=torch.float64) * torch.tensor([[1], [1e6]]).repeat(30, 1)
    drive = (start @ dense_weight(6) + 1).float()
    asleep = -1e9 * (1 + drive.abs().amax(1, keepdim=True)).expand(-1, 3)
    outcomes, _ = form(Chain(), torch.cat([drive, asleep], 1), torch.zeros(9))
    assert torch.equal(outcomes, dense_attractor(start, horizon=50.0))


@pytest.mark.parametrize("dtype", DTYPES)
def test_cues_end_alike_alone_and_in_a_batch(images, dtype):
    memory, cues = filled(images[:30], dtype=dtype), noisy(images[:30], 0.8, 4).to(dtype)
    cues[0] = 0
    assert torch.equal(torch.cat([memory(cue[None]) for cue in cues]), memory(cues))
    with pytest.raises(RuntimeError, match="shapes cannot be multiplied"):
        memory.encoder.locate(cues.flatten(1)[:1, :700])


def test_a_sum_that_is_not_finite_is_reported():
    product, bias = torch.tensor([[0.0, 0, 0], [2, 1, 0], [0, 3e38, 0]]), torch.ones(3)
    assert settling.attractor_of_map(Chain(), product[:2], torch.eye(3), bias).tolist() == [-1, 0]
    assert settling.attractor_of_map(Chain(), product[:0], torch.eye(3), bias).tolist() == []
    with pytest.raises(ValueError, match=r"NaN or infinity.*first at \(2, 1\)"):
        settling.attractor_of_map(Chain(), product, torch.eye(3), 1e38 * bias)
    assert settling.attractor_of(Chain(), product * 2).tolist() == [-1, 0, -1]


@pytest.mark.usefixtures("_fresh_kernels")
def test_without_numba_the_pytorch_form_takes_over(monkeypatch):
    start = torch.randn(50, 9)
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.delitem(sys.modules, "torch_tln.kernels.settle_cpu", raising=False)
    with pytest.warns(RuntimeWarning, match="slower PyTorch code"):
        assert torch.equal(CSTLN(9).settle(start).index, dense_attractor(start))


@pytest.mark.parametrize(
    "parameters", [{"epsilon": 0.25, "delta": 0.5}, {"epsilon": 0.6, "delta": 0.6}]
)
def test_without_a_cone_it_integrates_to_convergence(parameters):
    network, start = CSTLN(6, **parameters), torch.randn(500, 6)
    assert not network.chain.has_cone
    settled = network.settle(start)
    assert (settled.index == dense_attractor(start, **parameters, horizon=100.0)).sum() >= 499
    torch.testing.assert_close(settled.state, network.attractors(settled.index))


def test_the_pytorch_form_steps_only_undecided_samples(monkeypatch):
    network, rows, step = CSTLN(40), [], stepping.step
    monkeypatch.setattr(
        stepping, "step", lambda chain, y, *rest: rows.append(len(y)) or step(chain, y, *rest)
    )
    drive = network.drive(torch.cat([network.attractors(), 1e-3 * torch.rand(1, 40)]))
    with torch.device("meta"):  # A tensor made without its device would be caught.
        assert (stepping.integrate(network.chain, drive)[0] >= 0).all()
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


def test_leading_dimensions_and_empty_batches():
    assert CSTLN(4).settle(torch.rand(2, 3, 4)).index.shape == (2, 3)
    assert CSTLN(4).settle(torch.rand(0, 4), solver="rk4").state.shape == (0, 4)


@pytest.mark.parametrize("solver", [None, "dopri5"])
def test_settle_works_under_vmap_and_grad(solver):
    network, start = CSTLN(5), torch.randn(3, 4, 5)
    expected = network.settle(start)
    for dim in (0, 1):
        found = torch.vmap(lambda x: network.settle(x, solver=solver), dim, dim)(start)
        assert all(map(torch.equal, found, expected))
    gradient = torch.func.grad(lambda x: (network.settle(x, solver=solver).state * x).sum())(start)
    assert torch.equal(gradient, expected.state)
    with pytest.raises(ValueError, match="NaN"):
        torch.vmap(network.settle)(start / 0)


@pytest.mark.slow
def test_settle_can_be_exported():
    class Settle(torch.nn.Module):
        def forward(self, start):
            return tuple(network.settle(start))

    network = CSTLN(5)
    program = torch.export.export(Settle(), (torch.rand(30, 5),)).module()
    start = torch.cat([torch.randn(29, 5), torch.zeros(1, 5)])
    torch.testing.assert_close(program(start), tuple(network.settle(start)), atol=1e-4, rtol=0)


def test_a_layer_that_settles_has_per_sample_gradients():
    layer, x = MemoryLayer(8, 5, encoder="pinv").double(), torch.randn(6, 8).double()
    weights = dict(layer.named_parameters())

    def loss(weights, row):
        return torch.func.functional_call(layer, weights, row[None]).square().sum()

    found = torch.vmap(torch.func.grad(loss), (None, 0))(weights, x)
    for number, row in enumerate(x):
        expected = torch.autograd.grad(loss(weights, row), list(weights.values()))
        torch.testing.assert_close(tuple(part[number] for part in found.values()), expected)


@pytest.mark.slow
def test_a_layer_that_settles_compiles_into_one_graph():
    layer, x = MemoryLayer(8, 5, encoder="pinv"), torch.randn(4, 6, 8)
    for function in (layer, torch.vmap(lambda rows: layer(rows), 1)):
        compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
        torch.testing.assert_close(compiled(x), function(x))


@pytest.mark.filterwarnings("ignore")
def test_tracing_is_refused():
    for function in (MemoryLayer(8, 5, encoder="pinv"), lambda x: CSTLN(8).settle(x).state):
        with pytest.raises(RuntimeError, match=r"torch\.export"):
            torch.jit.trace(function, torch.randn(3, 8))
