import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_are
from torchdiffeq import odeint

from tests.support import dense_weight, seeds
from torch_tln import CSTLN, TLN
from torch_tln.control import InferenceController, LearningController


def test_the_noise_is_a_reproducible_ornstein_uhlenbeck_process():
    controller = LearningController(tau_noise=2)
    first, second = (
        controller.plan(CSTLN(3), 0, 20_000, generator=torch.Generator().manual_seed(1)).noise
        for _ in range(2)
    )
    assert torch.equal(first, second)
    assert (first.mean(), first.var()) == pytest.approx((3, 1), abs=0.06)
    correlation = torch.corrcoef(torch.stack([first[4:], first[:-4]]))[0, 1]
    assert correlation == pytest.approx(math.exp(-1), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("mean", "low", "high"), [(3, 20, 20), (0, 4, 16)])
def test_a_push_moves_forward_unless_the_noise_has_zero_mean(mean, low, high):
    network, controller, forward = CSTLN(6), LearningController(noise_mean=mean), 0
    for _ in range(20):
        push = controller.plan(network, 2, 12)
        end = odeint(
            lambda t, x, push=push: controller(t, x, push, (t / 3).clamp(max=1)),
            network.attractors(2),
            torch.tensor([0.0, 12.0]),
            method="midpoint",
            options={"step_size": 0.1},
        )[-1]
        forward += network.settle(end).index == 3
    assert low <= forward <= high


@pytest.mark.parametrize(
    "options", [{"gain": "algebraic"}, {"gain": "dynamic"}, {"gain": "dynamic", "control_cost": 4}]
)
def test_both_gains_match_scipys_riccati_solution(options):
    target, weight, eye = torch.randn(8, 7) * 0.5, dense_weight(7).numpy(), np.eye(7)
    gains, cost = (
        InferenceController(**options).plan(CSTLN(7), target).gain,
        options.get("control_cost", 1),
    )
    for x, gain in zip(target.numpy(), gains.numpy(), strict=True):
        a = np.diag(weight @ x + 1 > 0) @ weight - eye
        expected = 5 / cost * solve_continuous_are(a, 5 * eye, 100 * eye, cost * eye)
        assert np.linalg.norm(gain - expected) < 1e-4 * np.linalg.norm(expected)


scales = st.integers(-3, 3).map(lambda exponent: 10.0**exponent)


@given(st.integers(1, 24), st.booleans(), scales, scales, scales, seeds)
def test_the_algebraic_gain_matches_scipy_for_any_network_and_costs(n, chain, r, q, cost, seed):
    torch.manual_seed(seed)
    network = (CSTLN(n) if chain else TLN(torch.randn(n, n), 1)).double()
    target, eye = torch.randn(1, n, dtype=torch.float64) / n, np.eye(n)
    controller = InferenceController(strength=r, state_cost=q, control_cost=cost)
    a = (network.cell(target).T * network.weight).numpy() - eye
    expected = r / cost * solve_continuous_are(a, r * eye, q * eye, cost * eye)
    gain = controller.plan(network, target).gain[0].numpy()
    assert np.linalg.norm(gain - expected) < 1e-6 * np.linalg.norm(expected)


def test_the_feedback_holds_the_state_near_a_target_that_is_no_equilibrium():
    network, controller, target = CSTLN(5), InferenceController(), torch.rand(4, 5)
    steer, start = controller.plan(network, target), network.attractors()
    end = odeint(lambda t, x: controller(t, x, steer), start, torch.tensor([0.0, 1.0]))[-1]
    assert 0 < (end - target).norm(dim=1).max() < 0.05


def test_bad_parameters_and_sizes_are_named():
    with pytest.raises(ValueError, match="tau_noise"):
        LearningController(tau_noise=0)
    with pytest.raises(ValueError, match="tau "):
        InferenceController(tau=-1)
    with pytest.raises(ValueError, match="limited to 512"):
        InferenceController().plan(CSTLN(10**6), torch.zeros(1, 10**6))
