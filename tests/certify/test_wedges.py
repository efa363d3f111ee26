import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import soundness
from tests.support import filled, limits, noisy, polytope_parameters, seeds
from torch_tln import CSTLN, Encoder
from torch_tln._utils import numerics
from torch_tln.certify.wedges import ConeProof
from torch_tln.codec import consolidation
from torch_tln.codec.encoder import Affine
from torch_tln.dynamics import Chain

NORMS = soundness.NORMS


class Linear(Encoder):
    """The pseudo-inverse, through the public hooks alone."""

    def forward(self, cues):
        return (cues.double() @ self.affine()[0]).to(cues.dtype)

    def affine(self):
        weight = torch.linalg.pinv(self.keys.double()) @ self.network.attractors().double()
        return weight, weight.new_zeros(self.network.n)


class Nearest(Encoder):
    def forward(self, cues):
        return self.network.attractors(torch.cdist(cues, self.keys).argmin(1))


class NearestWithRadii(Nearest):
    def radii(self, cues, attractor, norm):
        radius = limits(self.keys)[attractor] - (cues - self.keys[attractor]).norm(dim=1)
        return radius / 2, radius


@pytest.mark.slow
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("steep", [False, True])
def test_the_radius_is_the_distance_that_a_convex_solver_finds(norm, steep):
    chain, n, d = Chain(0.6, 1.4), 6, 9
    rows, bias, own = torch.randn(n, d).double(), torch.randn(n).double(), torch.arange(n - 1)
    # Drives on either side of the split, on it, and far below zero.
    drive = 6 * torch.eye(n)[:-1] + torch.eye(n)[1:] * torch.tensor([[6], [3], [7], [5], [20]]) - 3
    drive[4] -= 19
    cues = (drive.double() - bias) @ torch.linalg.pinv(rows).T
    radii = ConeProof(chain, Affine(rows.T, bias), torch.float64, norm, steep).radii(cues, own)
    assert (radii > 0).sum() >= 4

    noise, matrix, start = cp.Variable(d), cp.Parameter((2, d)), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.norm(noise, norm)), [matrix @ noise + start >= 0])
    for index, y in enumerate(drive.double()):
        distances = []
        *wedges, groups = soundness.dense_wedges(chain, n, index, steep)
        for face, offset, split in zip(*wedges, strict=True):
            matrix.value = torch.stack([-face @ rows, split @ rows]).numpy()
            start.value = np.array([-face @ y - offset, split @ y])
            distances.append(problem.solve(solver=cp.CLARABEL))
        exact = soundness.least(torch.tensor(distances, dtype=torch.float64), groups)
        assert exact * (1 - 2e-4) - 1e-6 <= radii[index] <= exact + 1e-7


@pytest.mark.parametrize("norm", NORMS)
def test_no_wedge_is_skipped_among_many(norm):
    memory = filled(torch.randn(20, 30).double(), dtype=torch.float64)
    cues, drive = noisy(memory.keys, 0.03), memory.encoder.drive()
    radii = memory.certify(cues, method="cone", norm=norm).radius
    for index, cue in enumerate(cues):
        faces, offsets, splits, groups = soundness.dense_wedges(Chain(), 21, index, steep=False)
        for reach in 0.999, 1.001:
            noise = soundness.worst_noise(memory, cue, index, reach * radii[index].item(), norm)
            y = (cue + noise) @ drive.weight + drive.bias
            clear = ((faces * y).sum(1) + offsets).maximum(-(splits * y).sum(1))
            assert (soundness.least(clear, groups) > 0) == (reach < 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pinv", "consolidated", "cone"])
def test_no_recall_fails_just_inside_the_radius_and_some_do_beyond(images, kind, monkeypatch):
    monkeypatch.setattr(consolidation, "STEPS", 60)
    monkeypatch.setattr(consolidation, "CONE_STEPS", 40)
    inside, beyond = np.zeros(2), np.zeros(2)
    memories = soundness.random_memories(1, images, kind, largest=12)
    for memory, cues in itertools.islice(memories, 8 if kind == "pinv" else 4):
        for norm in NORMS:
            inside += soundness.attack(memory, cues, norm)
            beyond += soundness.attack(memory, cues[:1], norm, reach=1.5)
    assert inside[0] > 1000
    assert inside[1] == 0 < beyond[1]


@pytest.mark.parametrize("gap", [1e-5, 1e-7, 1e-8, 1e-9, 1e-12])
def test_cancellation_in_the_gram_matrix_only_lowers_the_radius(gap):
    """The partner's and the rival's rows nearly agree, so the face q - a has a tiny normal."""
    chain, cue = Chain(), torch.zeros(1, 50).double()
    bias = torch.tensor([-gap, 1e4, 0]).double()
    for _ in range(20):
        rows = torch.randn(50).double() + gap * torch.randn(3, 50).double()
        square = sum((Fraction(a) - Fraction(b)) ** 2 for a, b in rows[[0, 2]].T.tolist())
        proof = ConeProof(chain, Affine(rows.T, bias), torch.float64, 2, steep=False)
        radius = proof.radii(cue, torch.tensor([1])).item()
        assert 0 < Fraction(radius) ** 2 * square <= Fraction(gap) ** 2


@pytest.mark.parametrize("norm", NORMS)
def test_the_radius_holds_for_the_worst_round_off_of_each_drive(norm):
    """The drive is a small difference of large terms, so float32 may get it wrong by `error`."""
    n, d, own = 5, 6, torch.arange(4)
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * n).double()
    for _ in range(6):
        rows = torch.randn(n, d).double().cumsum(0)
        rest = CSTLN(n).drive(CSTLN(n).attractors()).double()
        cues = (1e4 + rest @ torch.linalg.pinv(rows).T).float()
        drive = Affine(rows.T, -1e4 * rows.sum(1))
        radii = ConeProof(Chain(), drive, torch.float32, norm, steep=False).radii(cues, own)

        unit = torch.finfo(torch.float32).eps / 2
        error = (d + 8) * unit * (cues.double().abs() @ rows.abs().T + drive.bias.abs())
        moved = cues + (signs[:, None] * error) @ torch.linalg.pinv(rows).T
        exact = ConeProof(Chain(), drive, torch.float64, norm, steep=False)
        worst = exact.radii(moved.flatten(0, 1), own.repeat(len(signs))).view(-1, 4).amin(0)
        assert (radii <= worst * 1.0001).all()
        assert (radii > 0.8 * worst).all()


@given(st.integers(1, 12), polytope_parameters, st.sampled_from(NORMS), seeds)
def test_it_is_never_below_the_lp(count, parameters, norm, seed):
    torch.manual_seed(seed)
    memory = filled(torch.randn(count, 20), **parameters)
    for cues in None, noisy(memory.keys, 0.3, 3), torch.zeros(2, 0, 20):
        cone, lp = (memory.certify(cues, method=method, norm=norm) for method in ("cone", "lp"))
        assert torch.equal(cone.index, lp.index)
        assert (cone.radius >= lp.radius).all()


@pytest.mark.parametrize(("count", "share"), [(6, 0.95), (25, 0.95), (100, 0.8), (300, 0.8)])
def test_it_comes_close_to_the_smallest_failure(images, count, share):
    memory = filled(images[:count])
    cues = memory.keys[:: max(1, count // 12)]
    ratio = memory.certify(cues, method="cone").radius / memory.find_failure(cues).radius
    assert ratio.median() >= share
    assert ratio.max() < 1


@pytest.mark.parametrize("delta", [1.001, 1.1, 1.5, 3])
def test_it_serves_every_chain_that_has_a_cone_but_no_polytope(images, delta):
    memory = filled(images[:5], epsilon=0.5, delta=delta)
    with pytest.raises(ValueError, match='method="cone"'):
        memory.certify()
    radius = memory.certify(method="cone").radius
    assert (radius > 0.1).all()
    assert (radius < memory.find_failure().radius).all()


def test_a_chain_without_a_cone_is_refused_unless_the_encoder_needs_none(images):
    with pytest.raises(ValueError, match=r'delta > 2 \(1 - epsilon\).*method="sdp"'):
        filled(images[:3], epsilon=0.5, delta=1.0).certify(method="cone")
    memory = filled(images[:3], encoder="nearest", epsilon=0.5, delta=1.0)
    torch.testing.assert_close(memory.certify(method="cone").radius, limits(images[:3]).float())


@pytest.mark.parametrize("norm", NORMS)
def test_it_is_the_exact_radius_for_the_nearest_encoder(images, norm):
    memory, cues = filled(images[:20], encoder="nearest"), images[20:30]
    exact = memory.certify(cues, norm=norm).radius
    assert torch.equal(memory.certify(cues, method="cone", norm=norm).radius, exact)


def test_custom_encoders_are_served_by_the_hooks_that_they_have(images):
    def radii(encoder):
        return filled(images[:6], encoder=encoder).certify(method="cone").radius

    torch.testing.assert_close(radii(Linear()), radii("pinv"))
    torch.testing.assert_close(radii(NearestWithRadii()), radii("nearest"))
    with pytest.raises(ValueError, match=r"no affine\(\) map"):
        radii(Nearest())


@pytest.mark.parametrize("norm", NORMS)
def test_chunks_and_the_order_of_the_cues_change_nothing(norm, monkeypatch):
    memory = filled(torch.randn(9, 20))
    cues, order = noisy(memory.keys, 0.1, 3), torch.randperm(27)
    whole = memory.certify(cues, method="cone", norm=norm).radius
    monkeypatch.setattr(numerics, "CHUNK", 1000)
    parts = memory.certify(cues[order], method="cone", norm=norm).radius
    torch.testing.assert_close(parts, whole[order])


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float32, 1e15), (torch.float64, 1e100)])
def test_the_radius_scales_with_the_patterns(dtype, scale):
    keys = torch.randn(5, 12, dtype=dtype)
    radii = [
        filled(keys * factor, dtype=dtype).certify(method="cone").radius / factor
        for factor in (1, scale, 1 / scale)
    ]
    torch.testing.assert_close(radii[1:], radii[:1] * 2, rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["lp", "cone"])
def test_weights_whose_squares_underflow_do_not_inflate_the_radius(method):
    keys = torch.randn(5, 12).double()
    plain, huge = (
        filled(keys * scale, encoder=Linear(), dtype=torch.float64).certify(method=method).radius
        for scale in (1, 1e170)
    )
    assert (huge > 0).all()
    assert (huge <= 1e170 * plain).all()
