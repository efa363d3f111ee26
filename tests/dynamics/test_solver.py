import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torchdiffeq import odeint, odeint_adjoint

from tests.support import dense_weight
from torch_tln import CSTLN, TLN, Solver
from torch_tln.dynamics.solver import ADAMS, ADAPTIVE, FIXED

pytestmark = pytest.mark.filterwarnings("error:Functional iteration did not converge")
every_method = pytest.mark.parametrize("method", [*ADAPTIVE, *FIXED, "scipy_solver"])


def stiff_and_linear(n):
    """A network whose neurons all stay active, so that its fastest rate, n, lasts."""
    return TLN(torch.full((n, n), (1 - n) / n), 1)


@pytest.mark.slow
@every_method
def test_every_method_follows_a_chain_to_its_attractor(method):
    network, times = CSTLN(6), torch.linspace(0, 2, 5)
    start, weight = network.attractors(3) + 0.3 * torch.rand(6), dense_weight(6).numpy()
    exact = solve_ivp(
        lambda t, x: np.maximum(weight @ x + 1, 0) - x, (0, 2), start, t_eval=times, rtol=1e-9
    )
    error = (network.trajectory(start, times, solver=method) - torch.tensor(exact.y.T)).abs().max()
    assert error < (2e-2 if method == "euler" else 2e-3)
    assert network.settle(start, solver={"method": method, "horizon": 3}).index == 3


@pytest.mark.slow
@every_method
def test_every_method_is_stable_at_its_default_step(method):
    end = stiff_and_linear(40).trajectory(torch.zeros(40), [0, 2], solver=method)[-1]
    torch.testing.assert_close(end, torch.full((40,), 1 / 40), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ADAMS)
def test_a_higher_adams_order_gets_a_shorter_step(method):
    solver = {"method": method, "options": {"max_order": 7}}
    end = stiff_and_linear(40).trajectory(torch.zeros(40), [0, 0.3], solver=solver)[-1]
    torch.testing.assert_close(end, torch.full((40,), 1 / 40), atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", FIXED)
def test_a_grid_replaces_the_default_step(method):
    grid, visited = torch.linspace(0, 1, 101), set()

    def decay(t, x):
        visited.add(t.item())
        return -x

    solver = Solver(method=method, options={"grid_constructor": lambda *_: grid})
    end = solver.solve(decay, torch.ones(1), torch.tensor([0.0, 1]), stable_step=0.05)[-1]
    assert visited >= set(grid[:-1].tolist())
    assert end.item() == pytest.approx(1 / math.e, abs=3e-3)


def test_a_step_that_is_too_long_is_refused_before_it_overflows():
    solver = {"method": "explicit_adams", "options": {"step_size": 0.05, "max_order": 12}}
    network, start, times = CSTLN(3), torch.rand(3), torch.tensor([0.0, 2])
    assert odeint(network, start, times, **solver).isfinite().all()
    with pytest.raises(RuntimeError, match="smaller step_size"):
        network.settle(start, solver={**solver, "horizon": 2})


@pytest.mark.parametrize("method", ["dopri5", "rk4", "explicit_adams", "scipy_solver"])
def test_growth_is_followed_until_it_overflows(method):
    network = TLN([[31]], 0)
    grown = network.trajectory([1], [0, 1], solver=method)[-1]
    assert grown.log().item() == pytest.approx(30, abs=0.2)
    with pytest.raises(RuntimeError, match="diverge"):
        network.trajectory([1e30], [0, 0.1, 1], solver=method)


@pytest.mark.filterwarnings("ignore:.*min_step")  # torchdiffeq passes it to every SciPy method.
@pytest.mark.parametrize("times", [[0, 0.5, 2], [0, 2]])
@pytest.mark.parametrize("paired", [False, True])
def test_a_path_that_scipy_gave_up_on_is_refused(times, paired):
    """dx/dt = x² from 1 has a pole at t = 1."""
    solver = Solver(method="scipy_solver", rtol=1e-3, options={"solver": "RK45"})
    start = torch.ones(1, dtype=torch.float64)
    with pytest.raises(RuntimeError, match="stopped before t = 2"):
        solver.solve(
            lambda t, x: (x[0] ** 2, -x[1]) if paired else x**2,
            (start, start) if paired else start,
            torch.tensor(times).double(),
            stable_step=None,
        )


@every_method
def test_every_method_solves_a_tuple(method):
    start, times = (torch.ones(2, 3), torch.zeros(())), torch.tensor([0.0, 0.5, 1])
    decayed, clock = Solver(method=method).solve(
        lambda t, x: (-x[0], torch.ones(())), start, times, stable_step=0.02
    )
    exact = (-times).exp()[:, None, None].expand(3, 2, 3)
    torch.testing.assert_close((decayed, clock), (exact, times), atol=5e-3, rtol=0)


@pytest.mark.slow
def test_a_long_adjoint_is_right_if_it_restarts_at_every_stable_step():
    network, start = CSTLN(7), (0.05 * torch.rand(4, 7)).requires_grad_()
    times = torch.arange(0, 20, network.stable_step)
    direct, adjoint = (
        torch.autograd.grad(solve(network, start, times, method="rk4")[1:].square().sum(), start)[0]
        for solve in (odeint, odeint_adjoint)
    )
    assert (adjoint - direct).norm() < 0.05 * direct.norm()


@pytest.mark.parametrize(
    ("solver", "times", "message"),
    [
        ({"method": "rk4", "options": {"step_size": 0}}, [0, 1], "step_size must be"),
        ({"method": "rk4", "options": 0.1}, [0, 1], "must be a dict"),
        ({"method": "explicit_adams", "options": {"max_order": 13}}, [0, 1], "max_order"),
        ({"method": "rk4", "options": {"grid_constructor": lambda f, x, t: t / 2}}, [0, 1], "grid"),
        (None, [0, math.inf], "infinity"),
    ],
)
def test_bad_settings_are_named(solver, times, message):
    with pytest.raises(ValueError, match=message):
        CSTLN(2).trajectory([0, 0], times, solver=solver)
