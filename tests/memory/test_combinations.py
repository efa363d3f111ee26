"""Random combinations of all options, against rational arithmetic. Add every new option here."""

import math
import random
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given, settings

from tests.exact import Reference
from tests.search.paths import PATHS, force
from tests.support import filled, seeds
from torch_tln.codec import consolidation
from torch_tln.search import byte_prefilter, index

SCALES = {
    torch.float16: [1, 2.0**-10],
    torch.float32: [1, 1, 1e-3, 1e-25, 1e20],
    torch.float64: [1, 1, 1e-160, 1e-300, 1e120],
}
KINDS = {
    "normal": lambda count, size: torch.randn(count, size).double(),
    "bits": lambda count, size: torch.randint(2, (count, size)).double(),
    "two levels": lambda count, size: torch.randint(2, (count, size)).double() * 3.2457 - 0.4242,
    "sparse": lambda count, size: torch.eye(size).double()[torch.randint(size, (count,))],
    "grid": lambda count, size: torch.randint(-2, 3, (count, size)).double() / 10,
}


def draw(rng):
    """A memory with a history, three cues, and the options of a query."""
    encoder = rng.choice(["nearest"] * 6 + ["pinv", "cone"])
    nearest, dtype = encoder == "nearest", rng.choice([torch.float32, *SCALES])
    size = rng.choice([1, 2, 5, 17, 140] if nearest else [17, 140])
    count = rng.choice([1, 2, 6, 18] if nearest else [2, 6])
    metric = rng.choice(["l2", "cosine"]) if nearest else "l2"
    make = rng.choice(list(KINDS.values())) if nearest else KINDS["normal"]
    scale = rng.choice(SCALES[dtype] if nearest else [1, 1e-2])
    offset = rng.choice([0, 0, 1e3, 1e6] if nearest and dtype != torch.float16 else [0, 5])
    keys = (scale * (make(count + 1, size) + offset)).to(dtype)
    keys[~keys.any(1), 0] = scale
    duplicates = "keep" if nearest else rng.choice(["merge", "replace"])
    name = rng.choice([int, str])
    labels = [name(rng.randrange(3)) for _ in keys]
    options = {"encoder": encoder, "metric": metric, "dtype": dtype, "duplicates": duplicates}
    memory = filled(keys, labels=labels, **options)
    memory.search(keys, 1)  # The prefilters must follow the changes below.
    memory.forget(rng.randrange(count + 1))
    if nearest and rng.random() < 0.3:
        memory.update(memory.ids[-1], keys=keys[0])

    keys, ids = memory.keys, memory.ids.tolist()
    near = keys.double()[torch.randint(count, (2, 3))]
    noise = scale * rng.choice([0, 0.05, 0.5]) * torch.randn(3, size).double()
    cues = rng.choice([near[0], near[0], near.mean(0), scale * (make(3, size) + offset)]) + noise
    cues[0, 0] *= rng.choice([1, 1, 1e8])
    computed = torch.float64 if dtype == torch.float64 else torch.float32
    share = rng.choice([None, None, 0, 0.3, 0.8, 1])
    reach = 0.5 if metric == "cosine" else scale * size**0.5
    asked = {
        "mask": None if share is None else torch.rand(rng.choice([1, 3]), size) < share,
        "within": rng.choice([None, None, reach, 2 * reach * torch.rand(count).double()]),
        "among": rng.choice([None, None, rng.sample(ids, rng.randint(0, count))]),
        "exclude": rng.choice([None, None, rng.choices([-1, *ids], k=3)]),
    }
    return SimpleNamespace(
        memory=memory,
        reference=Reference(keys, metric),
        nearest=nearest,
        ids=ids,
        labels=memory.labels if name is str else memory.labels.tolist(),
        cues=cues.to(rng.choice([computed, torch.float64])),
        computed=computed,
        asked=asked,
    )


def for_cue(case, number, asked):
    """The options for one cue as the memory takes them, and as the reference does."""
    mask, within, among, exclude = (asked.get(k) for k in ("mask", "within", "among", "exclude"))
    seen, barred = mask if mask is None else mask[number % len(mask)], exclude and exclude[number]
    rows = [r for r, i in enumerate(case.ids) if (among is None or i in among) and i != barred]
    limits = within if within is None else torch.as_tensor(within, dtype=torch.float64)
    limits = limits if limits is None else limits.expand(len(case.ids)).tolist()
    return asked | {"mask": seen, "exclude": barred}, seen, rows, limits


def check_search(case, rng):
    k, memory = rng.choice([1, 3, 20]), case.memory
    found = memory.search(case.cues, k, **case.asked)
    for number, cue in enumerate(case.cues.to(case.computed)):
        _, seen, rows, limits = for_cue(case, number, case.asked)
        ranked = case.reference.ranked(cue, seen, rows)[:k]
        ids, distances = found.index[number].tolist(), found.distance[number].tolist()
        assert ids[len(ranked) :] == [-1] * (k - len(ranked))
        for (_, row, true), id_, distance in zip(ranked, ids, distances, strict=False):
            edges = [] if limits is None else [(true, limits[row], 1e-5)]
            assert id_ in case.reference.within(case.ids[row], edges)
            close = pytest.approx(true, rel=1e-5, abs=1e-6 * case.reference.cosine)
            assert distance == (math.inf if id_ < 0 else close)
    if case.nearest and k > 1:
        votes = memory.classify(case.cues, k=k, **case.asked)
        for number, ids in enumerate(found.index.tolist()):
            seen = for_cue(case, number, case.asked)[1]
            names = [case.labels[case.ids.index(id_)] for id_ in ids if id_ >= 0]
            nothing = -1 if isinstance(votes, torch.Tensor) else None
            blind = not names or (seen is not None and not seen.any())
            assert votes[number] == (nothing if blind else Counter(names).most_common(1)[0][0])


def check_recall(case, asked):
    found = case.memory.recall(case.cues, **asked).index.tolist()
    for number, cue in enumerate(case.cues.to(case.computed)):
        rows = case.reference.recall(cue, *for_cue(case, number, asked)[1:])
        expected = {case.ids[row] if row >= 0 else -1 for row in rows}
        if case.nearest:
            assert found[number] in expected
        elif asked["mask"] is not None and not for_cue(case, number, asked)[1].all():
            assert found[number] in {-1, *expected}
    return found


def directions(cue, keys, seen, norm):
    """Noise of norm one: across each bisector, to and from each key, against the cue, at random."""
    keys, cue = keys.double() * seen, cue.double() * seen
    scale = max(keys.abs().max().item(), 1e-305)
    keys, cue = keys / scale, cue / scale
    own, units = keys[(keys - cue).norm(dim=1).argmin()], torch.nn.functional.normalize(keys)
    best = units[(units @ cue).argmax()]
    parts = [keys - own, units - best, keys - cue, cue - keys, -cue[None], torch.randn(6, len(cue))]
    normals = torch.cat(parts) * seen
    normals = normals[normals.any(1)]
    normals = normals / normals.abs().amax(1, True)
    normals = {1: normals * (normals.abs() == 1), 2: normals, math.inf: normals.sign()}[norm]
    return normals / torch.linalg.vector_norm(normals, norm, 1, True)


def check_radii(case, asked, rng):
    """Gives how many radii were positive."""
    memory, norm, keep = case.memory, rng.choice([1, 2, math.inf]), rng.choice(["index", "label"])
    found, cues, spread = check_recall(case, asked), case.cues, case.memory.keys.abs().max().item()
    if not case.nearest and asked["mask"] is not None:
        return 0
    room = rng.choice([0, 0.1]) * spread
    bounds = rng.choice([None, None, (cues.min().item() - room, cues.max().item() + room)])
    plain = memory.certify(cues, norm=norm, keep=keep, **asked)
    proof = memory.certify(cues, norm=norm, keep=keep, bounds=bounds, **asked) if bounds else plain
    assert proof.index.tolist() == found
    assert (proof.radius >= plain.radius).all()
    for number, (cue, radius) in enumerate(zip(cues, proof.radius.tolist(), strict=True)):
        if radius == 0:
            continue
        assert found[number] >= 0
        own, seen, *rules = for_cue(case, number, asked)
        radius = min(radius, 1e6 * spread)
        noise = directions(cue, memory.keys, 1 if seen is None else seen, norm)
        steps = torch.tensor([1 - 1e-7, 0.9, 0.5] + [1.1, 1.3, 2] * bool(bounds)).double()
        attacked = (cue.double() + (radius * steps[:, None, None] * noise).flatten(0, 1)).to(cue)
        attacked = attacked if bounds is None else attacked.clamp(*bounds)
        shares = (attacked.double() - cue.double()) / radius
        attacked = attacked[torch.linalg.vector_norm(shares, norm, 1) < 1]
        answers = set(memory.recall(attacked, **own).index.tolist())
        for some in attacked[:4].to(case.computed) if case.nearest else ():
            rows = case.reference.recall(some, seen, *rules)
            answers |= {case.ids[row] if row >= 0 else -1 for row in rows if rows == {row}}
        label = dict(zip(case.ids, case.labels if keep == "label" else case.ids, strict=True))
        assert {label.get(id_) for id_ in answers} <= {label[found[number]]}
    return int(proof.radius.count_nonzero())


def check(seed, monkeypatch):
    rng = random.Random(seed)
    torch.manual_seed(seed)
    with monkeypatch.context() as patch:
        patch.setattr(consolidation, "CONE_STEPS", 10)
        force(rng.choice(PATHS[not byte_prefilter.is_available() :]), patch)
        if rng.random() < 0.5:
            patch.setattr(index, "LISTED_FROM", 0)
            patch.setattr(index, "RIVALS", 3)
        case = draw(rng)
        check_search(case, rng)
        filters = {} if case.nearest else {"among": None, "exclude": None}
        return check_radii(case, case.asked | filters, rng)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_search_recall_and_radii_agree_with_exact_arithmetic(monkeypatch):
    certified = []

    @given(seeds)
    @settings(max_examples=200)
    def run(seed):
        certified.append(check(seed, monkeypatch))

    run()
    assert sum(certified) > len(certified) / 2
