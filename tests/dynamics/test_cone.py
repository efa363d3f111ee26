import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from benchmarks import soundness
from tests.support import any_parameters, dense_attractor, dense_weight, has_polytope, seeds
from torch_tln import CSTLN
from torch_tln.dynamics import Chain
from torch_tln.dynamics.cone import in_cone, useful_shapes, wedge_distances


def test_the_default_constants():
    chain = Chain()
    assert (chain.kappa, chain.mu, chain.lam) == pytest.approx((14 / 15, 5 / 18, 23 / 18))
    assert Chain(delta=20).mu == pytest.approx(1 / 21 / math.sqrt(3))


@given(any_parameters)
@settings(max_examples=100)
def test_a_chain_with_polytopes_has_a_cone_and_some_cone_holds_the_attractors(parameters):
    network = CSTLN(6, **parameters, dtype=torch.float64)
    chain, rest = network.chain, network.drive(network.attractors())
    assert chain.has_cone == (chain.kappa > chain.alpha) >= has_polytope(parameters)
    if chain.has_cone:
        assert in_cone(chain, rest, torch.arange(5), useful_shapes(chain)[-1]).all()
    else:
        with pytest.raises(ValueError, match="Raise epsilon or delta"):
            chain.require_cone("This")


@pytest.mark.slow
def test_starts_on_the_boundary_end_on_their_attractor():
    assert soundness.wrong_ends(seed=1, chains=200, count=100) == 0


@pytest.mark.slow
@pytest.mark.parametrize("factors", soundness.WEAKENED.values(), ids=str)
def test_that_search_notices_a_weakened_constant(factors):
    assert soundness.wrong_ends(seed=1, chains=80, count=100, **factors) > 0


def test_that_search_solves_the_same_equation_as_torchdiffeq():
    start = torch.randn(60, 7).double()
    drive = start @ dense_weight(7, 0.7, 1.5) + 2
    ends = soundness.dense_ends(Chain(0.7, 1.5, 2), drive.numpy())
    assert ends.tolist() == dense_attractor(start, 0.7, 1.5, 2).tolist()
    assert set(ends) == set(range(6))


@given(st.integers(3, 12), st.booleans(), seeds)
def test_the_boundary_of_that_search_is_the_boundary_of_in_cone(n, steep, seed):
    rng = np.random.default_rng(seed)
    chain = soundness.random_chain(rng)
    constants = soundness.Constants.of(chain, steep)
    drive, own = map(torch.from_numpy, soundness.boundary_starts(rng, chain, constants, n, 60))
    assert in_cone(chain, drive, own, steep).all()
    size = chain.c + drive.gather(1, torch.stack([own, own + 1], 1)).amax(1, True).abs()
    shaken = drive + 3 * soundness.MARGIN * size * torch.from_numpy(rng.normal(size=drive.shape))
    inside = in_cone(chain, shaken, own, steep)
    assert 0 < inside.sum() < len(inside)
    for index in own.unique().tolist():
        faces, offsets, splits, groups = soundness.dense_wedges(chain, n, index, steep)
        y = shaken[own == index]
        clear = (y @ faces.T + offsets).maximum(-y @ splits.T)
        assert inside[own == index].tolist() == [soundness.least(row, groups) > 0 for row in clear]


@given(st.integers(3, 6), st.booleans(), seeds)
@settings(max_examples=5)
def test_the_distances_solve_the_quadratic_programs(n, steep, seed):
    torch.manual_seed(seed)
    chain, rows = Chain(0.7, 1.0), torch.randn(n, 7).double()
    own = torch.arange(n - 1)
    drive = 2 * torch.randn(n - 1, n).double() + 5 * torch.eye(n)[:-1]
    distances = wedge_distances(chain, drive, rows @ rows.T, own, steep, leads=True)
    assert torch.equal(distances.amin(1) > 0, in_cone(chain, drive, own, steep))
    for index, y in enumerate(drive):
        *wedges, groups = soundness.dense_wedges(chain, n, index, steep)
        squares = []
        for face, offset, split in zip(*wedges, strict=True):
            matrix = torch.stack([-face @ rows, split @ rows]).numpy()
            start = np.array([-face @ y - offset, split @ y])
            wedge = {"type": "ineq", "fun": lambda z, a=matrix, b=start: a @ z + b}
            squares.append(minimize(lambda z: z @ z, np.zeros(7), constraints=wedge, tol=1e-12).fun)
        expected = torch.tensor(squares).sqrt()
        radius = distances[index].min().relu().item()
        assert radius == pytest.approx(soundness.least(expected, groups), abs=1e-4)
        plain = wedge_distances(chain, drive, rows @ rows.T, own, steep)[index]
        as_outsiders = expected[(groups != 2) & (groups != 4)].sort().values
        found = plain[plain.isfinite()].relu().sort().values
        torch.testing.assert_close(found, as_outsiders, atol=1e-4, rtol=0)


def test_the_distances_are_differentiable_in_batches():
    rows, drive = (torch.randn(2, *shape).double().requires_grad_() for shape in ((5, 4), (4, 5)))

    def distances(rows, drive):
        return wedge_distances(Chain(), drive, rows @ rows.mT, torch.arange(4)).clamp(max=99)

    assert torch.autograd.gradcheck(distances, (rows, drive), fast_mode=True)
    torch.testing.assert_close(distances(rows, drive)[1], distances(rows[1], drive[1]))


def test_the_gradient_leads_into_the_cone_from_far_outside():
    chain, own = Chain(), torch.arange(7)
    drive = CSTLN(8).drive(CSTLN(8).attractors(own.roll(3))).requires_grad_()
    assert not in_cone(chain, drive, own).any()
    for _ in range(60):
        radius = wedge_distances(chain, drive, torch.eye(8), own).amin(1)
        drive = drive + 0.5 * torch.autograd.grad(radius.sum(), drive)[0]
    assert in_cone(chain, drive, own).all()


def test_two_neurons_have_no_wedge():
    drive, own = torch.randn(5, 2), torch.zeros(5, dtype=torch.long)
    assert in_cone(Chain(), drive, own).all()
    assert (wedge_distances(Chain(), drive, torch.eye(2), own) == math.inf).all()
