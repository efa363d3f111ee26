import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.dense import dense_path
from tests.support import any_parameters, dense_weight, polytope_bounds, polytope_parameters, seeds
from torch_tln import CSTLN
from torch_tln.dynamics import Chain, basins
from torch_tln.dynamics.basins import known_attractor
from torch_tln.dynamics.cone import in_cone

cone_parameters = any_parameters.filter(lambda p: p["delta"] > 2.01 * (1 - p["epsilon"]))


def dense_end(drive, parameters):
    weight, c = dense_weight(drive.shape[1], **parameters), parameters["c"]
    horizon = 25 / min(1, parameters["epsilon"], parameters["delta"])
    return dense_path(drive, weight, c, [horizon])[-1].relu()


def edge(chain, inside, outside):
    """Walk from each named drive towards another, until the proof gives out."""
    for _ in range(12):
        middle = (inside + outside) / 2
        known = (known_attractor(chain, middle) >= 0)[:, None]
        inside, outside = torch.where(known, middle, inside), torch.where(known, outside, middle)
    return inside


def near_faces(count, n):
    return torch.rand(count, n, dtype=torch.float64) ** 6 * 3 + 1e-9


def in_polytopes(n, parameters, count=300):
    """Drives near the faces of random half polytopes, and their attractors."""
    (alpha, beta), centre = polytope_bounds(**parameters), torch.randint(n, (count, 1))
    gap, inward = (torch.arange(n) - centre).abs(), near_faces(count, n)
    drive = torch.where(gap == 0, alpha + inward, torch.where(gap == 1, beta - inward, -inward))
    wide = torch.nn.functional.pad(drive, (1, 1), value=-torch.inf)
    return drive, (centre - (wide.gather(1, centre) > wide.gather(1, centre + 2)).long())[:, 0]


def in_cones(n, parameters, count=300, widened=False):
    """Drives near the faces of random cones, and their attractors."""
    chain, attractor = Chain(**parameters), torch.randint(n - 1, (count, 1))
    left = torch.randint(2, (count, 1))
    place = (torch.arange(n) - attractor - left) * (1 - 2 * left)
    p = chain.c * torch.randn(count, 1, dtype=torch.float64) ** 3
    bound = (
        basins.outsider_bound(chain, p)
        if widened
        else (p / 3**0.5).minimum(chain.lam * p) - chain.mu
    )
    drive = bound - near_faces(count, n)
    lead = (drive * (place == -2)).sum(1, keepdim=True).relu() / 3**0.5
    q = p - near_faces(count, 1)
    for offset, value in (0, p), (1, q), (-1, q - lead - near_faces(count, 1) - 1e-4):
        drive = torch.where(place == offset, value, drive)
    lead = (drive * (place == 3)).sum(1, keepdim=True).relu() / 3**0.5
    follower = q.minimum(p - lead) - near_faces(count, 1) - 1e-4
    drive = torch.where((place == 2) & (torch.rand(count, 1) < 0.5), follower, drive)
    return drive, attractor[:, 0]


@given(st.integers(2, 14), any_parameters, seeds)
def test_no_early_exit_names_the_wrong_attractor(n, parameters, seed):
    torch.manual_seed(seed)
    chain, network = Chain(**parameters), CSTLN(n, **parameters, dtype=torch.float64)
    inside = network.drive(network.attractors(torch.randint(n - 1, (400,))))
    spread = torch.randn(400, n) * (torch.rand(400, n) < 0.6) + 2 * torch.randn(400, 1)
    drive = edge(chain, inside, inside + 4 * chain.c * spread)
    named = network.attractors(known_attractor(chain, drive))
    torch.testing.assert_close(dense_end(drive, parameters), named, atol=0.01 * chain.c, rtol=0)


@settings(max_examples=6)
@given(st.integers(3, 10), cone_parameters, seeds)
def test_the_corners_of_the_widened_cone_flow_to_its_attractor(n, parameters, seed):
    torch.manual_seed(seed)
    drive, attractor = in_cones(n, parameters, 100, widened=True)
    assert torch.equal(known_attractor(Chain(**parameters), drive), attractor)
    expected = CSTLN(n, **parameters, dtype=torch.float64).attractors(attractor)
    torch.testing.assert_close(dense_end(drive, parameters), expected, atol=0, rtol=0.01)


def test_a_higher_bound_would_name_wrong_attractors(monkeypatch):
    parameters, bound = {"epsilon": 0.9, "delta": 2.0, "c": 1.0}, basins.outsider_bound
    monkeypatch.setattr(basins, "outsider_bound", lambda chain, p: bound(chain, p) + 0.1)
    drive, attractor = in_cones(12, parameters, 100, widened=True)
    wrong = (dense_end(drive, parameters) - CSTLN(12).attractors(attractor)).abs().amax(1) > 0.1
    assert (wrong & (known_attractor(Chain(), drive) == attractor)).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sample", "chains"), [(in_polytopes, polytope_parameters), (in_cones, cone_parameters)]
)
@settings(max_examples=15)
@given(st.integers(2, 14), st.data(), seeds)
def test_a_certified_start_is_named_before_any_step(form, sample, chains, n, data, seed):
    torch.manual_seed(seed)
    parameters = data.draw(chains)
    drive, attractor = sample(n, parameters)
    assert torch.equal(form(Chain(**parameters), drive, drive.new_zeros(n), 0)[0], attractor)


@given(st.integers(2, 10), cone_parameters, st.booleans(), seeds)
def test_the_early_exit_names_whatever_the_certificate_counts_as_inside(n, parameters, steep, seed):
    torch.manual_seed(seed)
    chain, attractor = Chain(**parameters), torch.randint(n - 1, (3000,))
    pair = CSTLN(n).attractors(attractor) > 0
    # Whole numbers give many ties.
    drive = (torch.randint(-4, 5, (3000, n)) + 5 * pair).double() * 2 * max(chain.mu, chain.c)
    inside = in_cone(chain, drive, attractor, steep)
    assert inside.sum() > 30
    assert torch.equal(known_attractor(chain, drive[inside]), attractor[inside])


@settings(max_examples=12)
@given(st.integers(2, 14), any_parameters, seeds)
def test_every_form_sees_the_same_sets(form, n, parameters, seed):
    torch.manual_seed(seed)
    chain, network = Chain(**parameters), CSTLN(n, **parameters, dtype=torch.float64)
    inside = network.drive(network.attractors(torch.randint(n - 1, (100,))))
    spread = 4 * chain.c * (torch.randn(100, n) * (torch.rand(100, n) < 0.6) + torch.randn(100, 1))
    border = edge(chain, inside, inside + spread)
    drive = torch.cat([border, border + spread / 2000, spread])
    assert torch.equal(form(chain, drive, drive.new_zeros(n), 0)[0], known_attractor(chain, drive))


@pytest.mark.slow
@pytest.mark.parametrize("c", [0.7, 1.0])
def test_a_chain_that_has_a_cone_only_by_round_off_settles_rightly(form, c):
    """Here κ - α is about 1e-16, and subtracting the two gives zero or less."""
    parameters = {"epsilon": 0.9, "delta": 0.2, "c": c}
    chain, drive = Chain(**parameters), c * torch.randn(16, 6, dtype=torch.float64) / 2
    assert chain.has_cone
    outcomes, _ = form(chain, drive, drive.new_zeros(6))
    named = CSTLN(6, **parameters, dtype=torch.float64).attractors(outcomes)
    torch.testing.assert_close(dense_end(drive, parameters), named, atol=0.01, rtol=0)
