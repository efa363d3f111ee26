import contextlib

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import dense_weight, filled, seeds
from torch_tln import CSTLN, TLN, certify_equilibrium
from torch_tln.certify.sdp import Program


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


def test_the_ellipsoid_domain_is_the_papers_program_at_its_best_alpha(images):
    """Theorem 1 as printed, in P and with E = I, over a fine grid of α."""
    memory, w, eye = filled(images[:6]), dense_weight(7).numpy(), np.eye(7)
    factor = np.linalg.qr(memory.encoder.affine().weight.numpy())[1].T
    rest, radii = w @ memory.network.attractors(2).numpy() + 1, []
    for alpha in np.arange(0.28, 0.36, 0.005):
        h = alpha * np.linalg.norm(w, axis=1)
        lo, hi = (
            np.where(rest > 0, np.minimum(1, rest / h), 0),
            np.where(rest > 0, 1, (1 + rest / h).clip(0)),
        )
        p, scale, t = (
            cp.Variable((7, 7), symmetric=True),
            cp.Variable(7, nonneg=True),
            cp.Variable(),
        )
        a, cross = lo[:, None] * w - eye, p @ np.diag(hi - lo) + w.T @ cp.diag(scale)
        decay = cp.bmat([[a.T @ p + p @ a + 1e-3 * eye, cross], [cross.T, -2 * cp.diag(scale)]])
        conditions = [
            decay << 0,
            p >> eye / alpha**2,
            factor.T @ p @ factor << t * eye,
            scale <= 1e4,
        ]
        with contextlib.suppress(cp.SolverError):
            radii.append(cp.Problem(cp.Minimize(t), conditions).solve(solver=cp.CLARABEL) ** -0.5)
    ours = memory.certify(images[2], method="sdp", domain="ellipsoid").radius
    assert ours == pytest.approx(max(radii), rel=0.05)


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


@pytest.mark.usefixtures("_brief_consolidation")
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
    with pytest.raises(ValueError, match=r"limited to 16 neurons.*lp"):
        certify_equilibrium(CSTLN(10**6), [0])
