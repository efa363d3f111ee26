import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import filled, seeds
from torch_tln import CSTLN, TLN, certify_equilibrium
from torch_tln.certify.lyapunov import Program


@given(st.sampled_from(["slab", "ellipsoid"]), st.sampled_from([1e-3, 1, 1e3]), seeds)
@settings(max_examples=12)
def test_the_ellipsoid_of_any_network_is_invariant_and_converges(domain, scale, seed):
    torch.manual_seed(seed)
    weight = (torch.randn(4, 4).double() * 0.6 - 0.5).fill_diagonal_(0)
    network = TLN(weight, scale * (torch.rand(4) + 0.2))
    found = network.equilibria()
    for state in found.state[found.stable][:2]:
        proof = certify_equilibrium(network, state.float(), domain=domain)
        sphere = torch.nn.functional.normalize(torch.randn(5000, 4).double())
        root = torch.linalg.cholesky(proof.matrix)
        z = torch.linalg.solve_triangular(root, sphere, upper=False, left=False)
        for depth in (1, 0.5):
            assert ((depth * z @ proof.matrix) * network(0, proof.centre + depth * z)).sum(
                1
            ).max() < 0
        assert proof.radius <= z.norm(dim=1).min() <= 1.1 * proof.radius


def test_a_network_without_coupling_gets_a_wide_ellipsoid():
    assert certify_equilibrium(TLN(torch.zeros(2, 2), 1), [1, 1]).radius > 10


def test_slabs_beat_the_lp_and_the_ellipsoid(images):
    memory = filled(images[:6])
    slab, ellipsoid = (memory.certify(method="sdp", domain=d).radius for d in ("slab", "ellipsoid"))
    assert (slab > memory.certify().radius).all()
    assert (slab > ellipsoid).all()
    assert ellipsoid.min() > 0.2


@pytest.mark.parametrize(
    ("forge", "reason"),
    [
        (lambda q, m: (None, None), "no solution"),
        (lambda q, m: (-np.eye(len(m)), m), "positive"),
        (lambda q, m: (np.diag([1e-3, 1, 1e3]), m), "violates the Lyapunov inequality"),
    ],
)
def test_a_wrong_solution_certifies_nothing_and_says_why(images, monkeypatch, forge, reason):
    solve = Program.solve
    monkeypatch.setattr(Program, "solve", lambda *arguments: forge(*solve(*arguments)))
    proof = filled(images[:2]).certify(method="sdp")
    assert not proof.radius.any()
    assert all(reason in proof.reasons[row] for row in (0, 1))


def test_an_ellipsoid_that_the_solver_made_too_large_is_cut_back(monkeypatch):
    network, solve = CSTLN(3), Program.solve
    honest = certify_equilibrium(network, network.attractors(0)).radius

    def inflated(*arguments):
        return [None if part is None else 4 * part for part in solve(*arguments)]

    monkeypatch.setattr(Program, "solve", inflated)
    assert certify_equilibrium(network, network.attractors(0)).radius == pytest.approx(
        honest, rel=1e-3
    )


def test_a_consolidated_target_outside_the_ellipsoid_is_reported(images):
    memory = filled(images[:2])
    memory.consolidate(progress=False)
    assert memory.certify(method="sdp").reasons[0] == "its target lies outside the ellipsoid"


def test_what_cannot_be_certified_is_refused():
    network = CSTLN(4)
    with pytest.raises(ValueError, match="unstable"):
        certify_equilibrium(network, network.saddles(0))
    with pytest.raises(ValueError, match="no equilibrium"):
        certify_equilibrium(network, [1, 0.5, 0, 0])
    with pytest.raises(ValueError, match="shape"):
        certify_equilibrium(network, [1, 1])
    with pytest.raises(ValueError, match=r"limited to 16 neurons.*LP"):
        certify_equilibrium(CSTLN(10**6), [0])
