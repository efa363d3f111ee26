"""Certificates within bounds, and through a module."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn

from tests.support import filled

NORMS = pytest.mark.parametrize("norm", [1, 2, math.inf])


@NORMS
@pytest.mark.parametrize("metric", ["l2", "cosine"])
def test_a_radius_within_bounds_is_the_distance_that_a_solver_finds(norm, metric):
    keys, cues = (torch.rand(count, 9).double().mul(2).sub(0.6).clamp(0, 1) for count in (5, 3))
    keys = keys * 0.3  # Far from the keys, the box matters in every norm.
    cues[0] = keys[0] * 0.9
    memory = filled(keys, encoder="nearest", metric=metric, dtype=torch.float64)
    proof, noise = memory.certify(cues, norm=norm, bounds=(0, 1)), cp.Variable(9)
    points = (keys if metric == "l2" else nn.functional.normalize(keys)).numpy()
    for cue, own, radius in zip(cues.numpy(), proof.index.tolist(), proof.radius, strict=True):
        exact = [np.linalg.norm(cue, norm) if metric == "cosine" else math.inf]
        for rival in np.delete(points, own, 0):
            crosses = (
                2 * (rival - points[own]) @ (cue + noise)
                >= rival @ rival - points[own] @ points[own]
            )
            inside = [crosses, cue + noise >= 0, cue + noise <= 1]
            exact.append(cp.Problem(cp.Minimize(cp.norm(noise, norm)), inside).solve("CLARABEL"))
        assert radius == pytest.approx(min(exact), rel=1e-5)
    assert (proof.radius > 1.001 * memory.certify(cues, norm=norm).radius).any()


def test_bounds_take_tensors_and_refuse_a_cue_outside_them():
    memory = filled(torch.tensor([[[0.0, 0]], [[1, 1]]]), encoder="nearest", labels=[0, 1])
    cue = torch.tensor([[0.1, 0.0]])
    assert memory.certify(cue, bounds=(0, [0.1, 2]), keep="label").radius == pytest.approx(
        0.9, 1e-5
    )
    assert memory.certify(cue, bounds=(0, 0.1)).radius == math.inf
    assert memory.certify(bounds=(0, 1)).radius.tolist() == pytest.approx([0.5**0.5] * 2)
    assert memory.certify(cue, bounds=(0, 0.05), mask=[0, 1]).radius == math.inf
    for bounds, message in [
        ((0, 0.05), "Entry 0 of cue 0 .* outside"),
        ((1, 0), "low <= high"),
        ((0, math.nan), "NaN"),
        (1, "pair"),
        ((0, [1, 1, 1]), "broadcast"),
    ]:
        with pytest.raises(ValueError, match=message):
            memory.certify(cue, bounds=bounds)


def test_other_encoders_give_their_plain_radius(images):
    memory = filled(images[:4])
    assert torch.equal(memory.certify(bounds=(0, 1)).radius, memory.certify().radius)
    with pytest.raises(ValueError, match="outside"):
        memory.certify(images[:4] + 1, bounds=(0, 1))


@NORMS
def test_a_radius_through_a_module_is_the_features_over_its_bound(encoder, norm):
    module, x = nn.Sequential(nn.Flatten(), nn.Linear(16, 8)), torch.rand(4, 1, 4, 4)
    memory = filled(module(x).detach(), encoder=encoder)
    proof = memory.certify(x, through=module, norm=norm, bounds=(0, 1))
    gain = torch.linalg.matrix_norm(module[1].weight.detach(), 2) * (4 if norm == math.inf else 1)
    expected = memory.certify().radius / gain
    assert proof.index.tolist() == [0, 1, 2, 3]
    assert ((0.999 * expected < proof.radius) & (proof.radius < expected)).all()


def test_the_radius_through_a_scaling_is_tight():
    module = nn.Linear(1, 1, bias=False).requires_grad_(False)
    module.weight.fill_(4)
    memory, x = filled(torch.tensor([[0.0], [8]]), encoder="nearest"), torch.tensor([[1.5]])
    radius = memory.certify(x, through=module).radius
    assert [int(memory.recall(module(x - s * radius)).index) for s in (1, 1.0001)] == [1, 0]


def test_what_cannot_be_certified_through_is_named():
    memory, x = filled(torch.eye(3)), torch.eye(3)
    for cues, options, message in [
        (x, {"through": nn.Sequential(nn.LayerNorm(3))}, "LayerNorm"),
        (None, {"through": nn.Identity()}, "inputs as the cues"),
        (x, {"through": nn.Linear(3, 4)}, "shape"),
        (2 * x, {"through": nn.Identity(), "bounds": (0, 1)}, "outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            memory.certify(cues, **options)
