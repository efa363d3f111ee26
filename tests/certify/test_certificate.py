import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import (
    dense_attractor,
    dense_weight,
    filled,
    limits,
    noisy,
    polytope_bounds,
    polytope_parameters,
    seeds,
)
from torch_tln import CSTLN
from torch_tln.codec import consolidation

DUAL = {1: math.inf, 2: 2, math.inf: 1}
norms = st.sampled_from(list(DUAL))


def drive_map(keys, parameters):
    """y = A p + c, from the pseudo-inverse by SVD and the dense weight."""
    n = len(keys) + 1
    attractors = CSTLN(n, **parameters, dtype=torch.float64).attractors()
    return dense_weight(n, **parameters) @ (torch.linalg.pinv(keys.double()) @ attractors).T


def half_polytope(n, centre, attractor, parameters):
    """Rows F and bounds g with F y ≤ g."""
    alpha, beta = polytope_bounds(**parameters)
    faces, bounds = np.eye(n), np.zeros(n)
    bounds[max(0, centre - 1) : centre + 2] = beta
    faces[centre, centre], bounds[centre] = -1, -alpha
    if 0 < centre < n - 1:
        plane = (np.eye(n)[centre - 1] - np.eye(n)[centre + 1]) * (1 if attractor == centre else -1)
        faces, bounds = np.vstack([faces, plane]), np.append(bounds, 0)
    return faces, bounds


@pytest.mark.slow
@given(st.integers(2, 6), polytope_parameters, norms, seeds)
@settings(max_examples=15)
def test_the_closed_form_solves_the_lp(count, parameters, norm, seed):
    torch.manual_seed(seed)
    keys = torch.randn(count, 20).double()
    cues, a = noisy(keys, 0.02), drive_map(keys, parameters).numpy()
    proof = filled(keys, **parameters, dtype=torch.float64).certify(cues, norm=norm)
    for index in range(count):
        for side, centre in (proof.left, index), (proof.right, index + 1):
            faces, bounds = half_polytope(count + 1, centre, index, parameters)
            radius, lengths = cp.Variable(), np.linalg.norm(faces @ a, DUAL[norm], axis=1)
            inside = (
                faces @ (a @ cues[index].numpy() + parameters["c"]) + radius * lengths <= bounds
            )
            best = cp.Problem(cp.Maximize(radius), [inside]).solve(solver=cp.SCIPY)
            assert side[index].item() == pytest.approx(max(0, best), rel=1e-6)
    assert torch.equal(proof.radius, proof.left.maximum(proof.right))


def worst_directions(a, norm, extra):
    """Unit noise against every neuron's face and every plane, both ways, and some at random."""
    normals = torch.cat([a, a[2:] - a[:-2], torch.randn(extra, len(a)).double() @ a])
    normals = torch.cat([normals, -normals])
    if norm == 1:
        return normals.sign() * (normals.abs() == normals.abs().amax(1, True))
    return normals / normals.norm(dim=1, keepdim=True) if norm == 2 else normals.sign()


def survive(memory, cues, proof, norm, extra):
    a = memory.encoder.drive_weight.double()
    directions = worst_directions(a, norm, extra)
    directions /= torch.linalg.vector_norm(directions, norm, 1, True)
    attacked = (cues[:, None] + 0.999 * proof.radius[:, None, None] * directions).float()
    # Rounding the cue to float32 is noise too, and may carry it beyond the radius.
    valid = (
        torch.linalg.vector_norm(attacked.double() - cues[:, None], norm, 2) < proof.radius[:, None]
    )
    assert (memory.recall(attacked).index == proof.index[:, None])[valid].all()
    return int(valid.sum())


@pytest.mark.slow
def test_no_recall_fails_inside_a_certified_radius_in_100000_trials(images, monkeypatch):
    monkeypatch.setattr(consolidation, "STEPS", 60)
    trials = []

    @given(
        st.integers(2, 30),
        polytope_parameters,
        norms,
        st.sampled_from(["digits", "normal", "shifted", "close"]),
        st.booleans(),
        seeds,
    )
    @settings(max_examples=80)
    def attack(count, parameters, norm, data, consolidate, seed):
        torch.manual_seed(seed)
        keys = images[torch.randperm(1000)[:count]] if data == "digits" else torch.randn(count, 40)
        keys = keys + 30 * (data == "shifted")
        if data == "close":
            keys[0] = keys[-1] + 0.02 * keys[0]
        memory = filled(keys, **parameters)
        if consolidate:
            memory.consolidate(progress=False)
        for cues in (keys, noisy(keys, 0.03)):
            trials.append(survive(memory, cues, memory.certify(cues, norm=norm), norm, 10))

    attack()
    assert sum(trials) >= 100_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "lp"},
        {"method": "cone"},
        {"method": "sdp"},
        {"method": "sdp", "domain": "ellipsoid"},
        {"method": "best"},
    ],
    ids=str,
)
@pytest.mark.parametrize("norm", DUAL)
def test_every_certificate_lies_below_the_smallest_failure_found(images, options, norm):
    memory, cues = filled(images[:3]), noisy(images[:3], 0.1)
    proof, failure = (
        memory.certify(cues, norm=norm, **options),
        memory.find_failure(cues, norm=norm),
    )
    assert (proof.radius > 0).all()
    assert (proof.radius < failure.radius).all()
    assert survive(memory, cues, proof, norm, 100) > 500


@pytest.mark.slow
def test_the_search_finds_real_failures_near_the_reference(images):
    memory = filled(images[:6])
    failure = memory.find_failure()
    torch.testing.assert_close(failure.noise.norm(dim=1), failure.radius)
    assert (dense_attractor(memory.encoder(images[:6] + 1.01 * failure.noise)) != memory.ids).all()
    assert (dense_attractor(memory.encoder(images[:6] + 0.97 * failure.noise)) == memory.ids).all()
    assert 1.5 < failure.radius.median() < 2.6


@pytest.mark.slow
def test_the_bracket_closes_where_the_certificate_is_tight(images):
    exact, trained = filled(images[:30], encoder="nearest"), filled(images[:10])
    torch.testing.assert_close(
        exact.find_failure().radius.double(), limits(images[:30]), rtol=3e-3, atol=0
    )
    trained.consolidate(progress=False)
    for memory in (exact, trained):
        ratio = memory.find_failure().radius / memory.certify().radius
        assert 1 < ratio.min() <= ratio.max() < 1.4


def test_radii_are_rounded_down(images):
    single = filled(images[:20], encoder="nearest")
    exact = limits(images[:20])
    assert (exact.float() > exact).any()
    assert (single.certify().radius <= exact).all()


def test_the_only_pattern_survives_any_noise(images, encoder):
    memory = filled(images[:1], encoder=encoder)
    assert memory.certify().radius == memory.find_failure().radius == math.inf
    assert (memory.recall(100 * torch.randn(50, 784)).index == 0).all()


def test_a_cue_that_reaches_no_attractor_has_no_radius(images):
    proof = filled(images[:2]).certify(torch.zeros(784), method="best")
    assert (proof.radius, proof.index, proof.reasons) == (0, -1, {0: "it reaches no attractor"})


def test_without_polytopes_the_lp_points_to_the_sdp_which_works(images):
    memory = filled(images[:3], epsilon=0.25, delta=0.5)
    with pytest.raises(ValueError, match='method="sdp"'):
        memory.certify()
    proof = memory.certify(method="best")
    assert (proof.radius > 0).all()
    assert (proof.radius < memory.find_failure().radius).all()


def test_best_falls_back_to_what_applies(images):
    for memory in (filled(images[:20]), filled(images[:3], encoder="nearest")):
        with pytest.raises(ValueError, match='method="lp"'):
            memory.certify(method="sdp")
        best, cone, lp = (memory.certify(method=method) for method in ("best", "cone", "lp"))
        assert torch.equal(best.radius, cone.radius)
        assert torch.equal(best.left, lp.left)


@pytest.mark.parametrize("options", [{"method": "qp"}, {"norm": 3}, {"domain": "box"}])
def test_bad_options_are_named(images, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        filled(images[:2]).certify(**options)
