"""The nearest encoder's proofs for labels, masks, limits and the cosine metric."""

import math

import cvxpy as cp
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import filled, noisy, seeds, true_distances
from torch_tln.data import digits
from torch_tln.search.index import OWN_KEYS

DUAL = {1: math.inf, 2: 2, math.inf: 1}


def nearest(keys, **options):
    return filled(keys, encoder="nearest", **options)


def attacks(cue, keys, mask, norm, cosine):
    """Noise of norm one [A, d]: across every bisector, from and towards every key, at random."""
    cue, keys = cue.double() * mask, keys.double() * mask
    if cosine:
        cue, keys = (torch.nn.functional.normalize(x, dim=-1) for x in (cue, keys))
    own = keys[(keys - cue).norm(dim=1).argmin()]
    angles = torch.linspace(0, 2 * math.pi, 49).double()[:, None, None]
    planes = angles.cos() * (keys - own) + angles.sin() * (cue - own)
    tangent = angles[:, 0].cos() * cue + angles[:, 0].sin() * own
    normals = [
        (keys[:, None] - keys).flatten(0, 1),
        planes.flatten(0, 1),
        tangent,
        torch.randn(50, len(cue)),
    ]
    normals = torch.cat(normals) * mask
    normals = normals[normals.any(1)]
    if norm == 1:
        normals = normals * (normals.abs() == normals.abs().amax(1, True))
    normals = normals.sign() if norm == math.inf else normals
    return normals / torch.linalg.vector_norm(normals, norm, 1, True)


@pytest.mark.slow
@given(
    st.integers(1, 12),
    st.sampled_from([3, 20, 90]),
    st.sampled_from(["l2", "cosine"]),
    st.sampled_from(list(DUAL)),
    st.sampled_from(["index", "label"]),
    st.sampled_from([None, 1, 3]),
    st.sampled_from([None, "one", "each"]),
    seeds,
)
@settings(max_examples=150)
def test_no_noise_inside_the_radius_changes_the_answer(
    count, size, metric, norm, keep, masks, limit, seed
):
    torch.manual_seed(seed)
    keys = torch.randn(count, size) * (0.5 + torch.rand(count, 1))
    memory = nearest(keys, metric=metric, labels=torch.randint(3, (count,)))
    cues = noisy(keys[torch.randint(count, (3,))], 0.4 * torch.rand(()))
    mask = masks and (torch.rand(masks, size) < 0.8) | (torch.arange(size) < 2)
    reach = 0.6 if metric == "cosine" else 0.5 * size**0.5
    within = {None: None, "one": reach, "each": 2 * reach * torch.rand(count)}[limit]
    proof = memory.certify(cues, norm=norm, mask=mask, within=within, keep=keep)
    assert torch.equal(proof.index, memory.recall(cues, mask=mask, within=within).index)
    for row, cue in enumerate(cues):
        seen = None if mask is None else mask[row % masks]
        noise = attacks(cue, keys, 1 if seen is None else seen, norm, metric == "cosine")
        radius = proof.radius[row].clamp(max=1e6).double()
        attacked = (cue + 0.9999 * radius * noise).float()
        attacked = attacked[torch.linalg.vector_norm(attacked.double() - cue, norm, 1) < radius]
        ask = memory.classify if keep == "label" else lambda *a, **k: memory.recall(*a, **k).index
        assert (ask(attacked, mask=seen, within=within) == ask(cue, mask=seen, within=within)).all()


@pytest.mark.slow
@pytest.mark.parametrize("norm", DUAL)
@pytest.mark.parametrize("observed", [5, 30, 70, 80])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("within", [None, 1.2])
def test_a_masked_radius_is_exact(norm, observed, shared, within):
    """A bisector or, with few entries, the test of the lead; and the limit. Each one binds."""
    keys = torch.randn(9, 80)
    memory, cues = nearest(keys), noisy(keys[:4], 0.05)
    mask = (torch.rand(1 if shared else 4, 80).argsort(1) < observed).expand(4, -1)
    proof = memory.certify(cues, norm=norm, mask=mask[0] if shared else mask, within=within)
    assert (proof.radius > 0).all()
    ratio = 0.01 ** (2 / observed) if observed < 40 else 0
    for cue, seen, radius, own in zip(cues, mask, proof.radius, keys, strict=False):
        normals = torch.cat(
            [keys - own, cue - own + ratio / (1 - ratio) * (keys - own), cue[None] - own[None]]
        )
        normals = (normals * seen)[(normals * seen).any(1)]
        if norm == 1:
            normals = normals * (normals.abs() == normals.abs().amax(1, True))
        normals = normals.sign() if norm == math.inf else normals
        noise = radius * normals / torch.linalg.vector_norm(normals, norm, 1, True)
        before, after = (
            memory.recall(cue + s * noise, mask=seen, within=within).index for s in (0.999, 1.001)
        )
        assert before.unique().numel() == 1
        assert (after != before).any()


@pytest.mark.parametrize(("norm", "dual"), DUAL.items())
def test_a_cosine_radius_is_the_noise_on_the_cue_that_reaches_a_bisector(images, norm, dual):
    keys, cues = images[:40] * (1 + torch.rand(40, 1)), 7 * noisy(images[:10], 0.3)
    unit = torch.nn.functional.normalize(keys.double())
    scores = cues.double() @ unit.T
    bisectors = (scores.amax(1, True) - scores) / torch.cdist(unit[scores.argmax(1)], unit, dual)
    expected = bisectors.scatter(1, scores.argmax(1, True), torch.inf).amin(1)
    radius = nearest(keys, metric="cosine").certify(cues, norm=norm).radius.double()
    assert (radius <= expected).all()
    torch.testing.assert_close(radius, expected, rtol=2e-3, atol=0)


def test_under_cosine_a_limit_is_a_cone_around_the_key():
    memory = nearest(torch.tensor([[2.0, 0]]), metric="cosine")
    cue = 5 * torch.tensor([math.cos(0.2), math.sin(0.2)])
    radius = memory.certify(cue, within=1 - math.cos(0.5)).radius
    assert 0.9999 * 5 * math.sin(0.3) < radius < 5 * math.sin(0.3)
    assert 4.999 < memory.certify(cue).radius < cue.double().norm()


def test_a_limit_caps_the_radius_of_any_encoder(images):
    memory, cues = filled(images[:5], labels=[0, 0, 0, 1, 1]), noisy(images[:5], 0.02)
    whole, distance = memory.certify(cues, method="cone").radius, (cues - images[:5]).norm(dim=1)
    assert torch.equal(memory.certify(cues, method="cone", keep="label").radius, whole)
    within = distance + torch.tensor([-0.1, 0.1, 0.2, 50, torch.inf])
    proof = memory.certify(cues, method="cone", within=within)
    assert proof.index.tolist() == [-1, 1, 2, 3, 4]
    torch.testing.assert_close(
        proof.radius, whole.minimum(within - distance).relu(), rtol=2e-3, atol=0
    )


@pytest.mark.parametrize("norm", DUAL)
def test_the_label_radius_is_the_stated_bound(images, norm):
    keys, cues, labels = images[:300].double(), images[900:930], digits().labels[:300]
    memory = nearest(images[:300], labels=labels)
    proof, square = (
        memory.certify(cues, keep="label", norm=norm),
        true_distances(cues, keys).square(),
    )
    assert (proof.radius >= memory.certify(cues, norm=norm).radius).all()
    for radius, row in zip(proof.radius, square, strict=True):
        own = labels == labels[row.argmin()]
        best = row.where(own, torch.inf).argsort()[:OWN_KEYS]
        bisectors = (row[~own] - row[best, None]) / (
            2 * torch.cdist(keys[best], keys[~own], DUAL[norm])
        )
        assert (1 - 1e-6) * bisectors.amax(0).min() < radius <= bisectors.amax(0).min()


def test_the_label_radius_is_below_the_exact_one_and_near_it():
    keys, labels, cues = (
        torch.randn(12, 3).double(),
        torch.arange(12) % 2,
        torch.randn(6, 3).double(),
    )
    proof = nearest(keys, labels=labels, dtype=torch.float64).certify(cues, keep="label")
    exact, point = [], cp.Variable(3)
    for cue, index in zip(cues.numpy(), proof.index, strict=True):
        own, rivals = keys[labels == labels[index]].numpy(), keys[labels != labels[index]].numpy()
        regions = ([2 * (own - p) @ point <= (own**2).sum(1) - p @ p] for p in rivals)
        exact.append(min(cp.Problem(cp.Minimize(cp.norm(point - cue)), r).solve() for r in regions))
    share = proof.radius / torch.tensor(exact)
    assert 0.5 < share.min() <= share.max() < 1 + 1e-5


def test_where_no_proof_applies_it_says_so(images):
    with pytest.raises(ValueError, match=r'No proof covers a mask.*"nearest"'):
        filled(images[:3]).certify(images[:3], mask=torch.ones(784))
    memory = nearest(images[:3], labels=[0, 1, 1])
    for options, message in [
        ({"keep": "value"}, "keep"),
        ({"keep": "label", "method": "sdp"}, "SDP"),
        ({"keep": "label", "norm": 3}, "norm"),
    ]:
        with pytest.raises(ValueError, match=message):
            memory.certify(**options)
    blind = memory.certify(mask=~images[:3].any(0))
    assert not blind.radius.any()


@pytest.mark.parametrize("classes", [2, 10, 400])
def test_the_label_radii_of_a_large_batch_are_those_of_small_ones(classes):
    keys, cues = torch.randn(500, 6), torch.randn(300, 6)
    memory = nearest(keys, labels=torch.randint(classes, (500,)))
    memory.forget(7)
    others = memory.recall(cues).index
    parts = zip(cues.split(100), others.split(100), strict=True)
    expected = torch.cat([memory.certify(q, keep="label", exclude=e).radius for q, e in parts])
    assert expected.all()
    torch.testing.assert_close(memory.certify(cues, keep="label", exclude=others).radius, expected)
