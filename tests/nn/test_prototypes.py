import copy
import math
from fractions import Fraction

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.functional import cross_entropy

from tests.support import on_ranks
from torch_tln.data import digits
from torch_tln.nn import PrototypeClassifier
from torch_tln.search.box import distance_in_box


def blobs(count=200, classes=4, dim=8):
    y = torch.arange(count) % classes
    return 2 * torch.eye(classes, dim)[y] + 0.3 * torch.randn(count, dim), y


def with_keys(keys):
    """A head whose keys are exactly `keys` [classes, per_class, dim]."""
    classes, per_class, dim = keys.shape
    head = PrototypeClassifier(dim, classes, per_class=per_class, dtype=keys.dtype)
    head.load_state_dict({"weight": keys, "scale": torch.tensor(1.0)}, strict=False)
    return head


def rational_classes(head, cues):
    keys = [[Fraction(entry) for entry in key] for key in head.keys.tolist()]
    squares = [
        [sum((Fraction(a) - b) ** 2 for a, b in zip(cue, key, strict=True)) for key in keys]
        for cue in cues.tolist()
    ]
    return head.labels[[row.index(min(row)) for row in squares]]


def close_calls(keys, count=60):
    """Midpoints of neighbouring keys, some moved by one unit in the last place, and the keys."""
    pairs = torch.cdist(keys.double(), keys.double()).topk(3, largest=False).indices[:, 1:]
    rows = torch.arange(count) % len(keys)
    middle = (keys[rows] + keys[pairs[rows, torch.randint(2, (count,))]]) / 2
    return torch.cat([middle.nextafter(middle * torch.randint(3, middle.shape)), middle, keys])


def train(head, loss, steps=100, lr=1e-2):
    optimiser = torch.optim.Adam(head.parameters(), lr)
    for _ in range(steps):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-25, 0), (1e25, 0), (1, 1e4)])
def test_the_largest_logit_is_the_nearest_keys_class_in_close_calls(dtype, scale, offset):
    x, y = blobs(dim=4)
    head = PrototypeClassifier.from_examples(x.to(dtype) * scale + offset, y, per_class=2)
    cues = close_calls(head.keys.detach())
    expected = head.to_memory().classify(cues)
    if dtype == torch.float32:  # The search decides in float64, which resolves these calls.
        assert torch.equal(expected, rational_classes(head, cues))
    for mixed in False, True:
        with torch.autocast("cpu", enabled=mixed):
            logits = head(cues)
        assert logits.dtype == dtype
        assert torch.equal(logits.argmax(1), expected)
        assert ((logits == logits.amax(1, keepdim=True)).sum(1) == 1).all()


def test_the_first_of_equal_or_equally_near_keys_wins():
    head = with_keys(torch.randint(3, (6, 3, 2)).float())
    cues = torch.cartesian_prod(*[torch.arange(-1, 3, 0.5)] * 2)
    assert len(head.keys.unique(dim=0)) < len(head.to_memory()) == 18
    assert torch.equal(head(cues).argmax(1), rational_classes(head, cues))
    assert torch.equal(head(cues).argmax(1), head.to_memory().classify(cues))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_head_in_half_precision_answers_as_its_memory(dtype):
    head = PrototypeClassifier.from_examples(*blobs(), per_class=2).to(dtype)
    cues = close_calls(head.keys.detach())
    for x in cues, cues.to(dtype), cues.double():
        assert torch.equal(head(x).argmax(1), head.to_memory().classify(x))


def test_logits_are_distances_with_their_gradient(device):
    x, y = (tensor.to(device) for tensor in blobs())
    head, x = PrototypeClassifier.from_examples(x, y, per_class=3), x.view(2, 100, 8)
    spread = (x - x.mean((0, 1))).square().sum(2).mean().sqrt()
    distances = (x.requires_grad_()[:, :, None] - head.keys).norm(dim=3)
    results = head(x), -8 * distances.unflatten(2, (4, 3)).amin(3) / spread
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)
    gradients = (torch.autograd.grad(r.logsumexp(2).sum(), (x, head.weight)) for r in results)
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
    assert head(x[0, 0]).shape == (4,)
    assert head(x[0, :0]).shape == (0, 4)
    assert head.radius(x[0, :0], y[:0], bounds=(0, 1)).shape == (0,)


def test_only_a_broken_input_gets_nan():
    head = PrototypeClassifier.from_examples(*blobs(), per_class=1)
    x = torch.cat([head.keys.detach(), 1e30 * torch.eye(4, 8), torch.zeros(2, 8)])
    x[8, 0], x[9, 0] = math.nan, math.inf
    assert head(x)[8:].isnan().all()
    assert head(x)[:8].isfinite().all()
    assert torch.equal(head(x)[:8].argmax(1), rational_classes(head, x[:8]))
    cross_entropy(head(x[:4]), torch.arange(4).roll(1)).backward()
    assert head.weight.grad.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-20, 1e-3, 1, 1e3, 1e20])
@pytest.mark.parametrize("per_class", [1, 3])
def test_cross_entropy_trains_random_keys_at_any_scale(scale, per_class):
    x, y = blobs()
    x, head = scale * x, PrototypeClassifier(8, 4, per_class=per_class)
    train(head, lambda: cross_entropy(head(x), y))
    assert torch.equal(head(x).argmax(1), y)
    assert cross_entropy(head(x), y) < 0.05


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_measuring_the_scale_changes_no_answer(scale):
    head, x = PrototypeClassifier(8, 4, per_class=3), scale * torch.randn(100, 8)
    memory = head.to_memory()
    assert torch.equal(memory.classify(x), head(x).argmax(1))
    assert not torch.equal(memory.keys, head.keys)


def test_the_scale_is_measured_once_and_only_in_training():
    head, (x, _) = PrototypeClassifier(8, 4), blobs()
    before = head.keys.detach()
    head.eval()(x)
    with torch.no_grad():
        head.train()(x)
    for useless in torch.zeros_like(x), x[:0], x * math.nan:
        head(useless)
    assert torch.equal(head.keys, before)
    (head(100 * x).sum() + head(x).sum()).backward()
    torch.testing.assert_close(head.keys, before * 100 * x.square().sum(1).mean().sqrt())


def brute_force_radius(head, x, y, bounds):
    """The minimum over all rivals of the maximum over all own keys."""
    keys = head.keys.unflatten(0, (head.classes, -1))
    own = keys[y][:, :, None]
    rivals = torch.stack([keys[torch.arange(len(keys)) != c].flatten(0, 1) for c in y])[:, None]
    x = x[:, None, None]
    gap = ((x - rivals).square().sum(3) - (x - own).square().sum(3)) / 2
    radius = gap / (rivals - own).norm(dim=3)
    if bounds is not None:
        boxed = distance_in_box(gap.clamp(min=0), rivals - own, bounds[0] - x, bounds[1] - x, 2)
        radius = torch.where(gap > 0, boxed, radius)
    return radius.amax(1).amin(1)


@pytest.mark.parametrize(
    ("classes", "per_class", "bounds"), [(5, 3, None), (4, 1, (0, torch.ones(8)))]
)
def test_the_radius_and_its_gradient_match_all_pairs_of_a_few_keys(classes, per_class, bounds):
    x, y = blobs(classes=classes)
    x = x.double().clamp(0, 1)
    head = PrototypeClassifier.from_examples(x, y, per_class=per_class)
    y[:20] = y[:20].roll(1)
    radii = (
        head.radius(x.requires_grad_(), y, bounds=bounds),
        brute_force_radius(head, x, y, bounds),
    )
    torch.testing.assert_close(*radii)
    assert torch.equal(radii[0] > 0, head(x).argmax(1) == y)
    assert (radii[0][:20] < 0).any()
    weight = (torch.autograd.grad(radius.sum(), head.weight) for radius in radii)
    torch.testing.assert_close(*weight)


def test_the_radius_is_close_to_the_certificate_among_many_keys(images):
    labels = digits().labels
    head = PrototypeClassifier.from_examples(images[:800], labels[:800], per_class=10)
    x, y = images[800:], head(images[800:]).argmax(1)
    proved = head.to_memory().certify(x, keep="label").radius
    for mixed in False, True:
        with torch.autocast("cpu", enabled=mixed):
            radius = head.radius(x, y)
        assert ((radius - proved).abs() < 1e-3).float().mean() > 0.9
    assert (head.radius(x, y, bounds=(0, 1)) > radius + 0.01).float().mean() > 0.5


def test_training_on_the_radius_raises_the_certified_accuracy(images):
    x, y = images[:300], digits().labels[:300]
    head = PrototypeClassifier.from_examples(x, y, per_class=2)

    def certified():
        memory = head.to_memory()
        return ((memory.classify(x) == y) & (memory.certify(x, keep="label").radius > 1.5)).sum()

    before = certified()
    train(head, lambda: torch.relu(2 - head.radius(x, y)).mean(), steps=25, lr=3e-3)
    assert certified() > before + 45


def test_the_radius_without_a_bisector():
    x, y = torch.rand(5, 2), torch.zeros(5).long()
    alone, equal = with_keys(torch.ones(1, 2, 2)), with_keys(torch.ones(2, 1, 2))
    beyond = with_keys(torch.tensor([[[0.0, 0]], [[9, 9]]]))
    for head, expected in (alone, math.inf), (equal, 0), (beyond, math.inf):
        radius = head.radius(x, y, bounds=(0, 1))
        torch.relu(1 - radius).sum().backward()
        assert (radius == expected).all()
        assert head.weight.grad.isfinite().all()
        assert head.weight.grad.any() == (head is equal)


def test_k_means_finds_separate_clusters_and_repeats_scarce_examples():
    centres = 100 * torch.eye(6)
    x = torch.cat([centres.repeat(20, 1) + 0.1 * torch.randn(120, 6), -centres[:2]])
    head = PrototypeClassifier.from_examples(x.numpy(), [0] * 120 + [1] * 2, per_class=6)
    assert torch.cdist(centres, head.keys[:6]).amin(1).max() < 0.2
    torch.testing.assert_close(head.keys[6:], -centres[:2].repeat(3, 1))
    for same in torch.zeros(9, 3), torch.full((9, 3), 0.1):
        head = PrototypeClassifier.from_examples(same, [0] * 9, per_class=2)
        torch.testing.assert_close(head.keys, same[:2])


@pytest.mark.parametrize("assign", [False, True])
def test_classes_come_in_any_order_and_their_state_loads(assign):
    x, y = blobs(classes=6)
    head = PrototypeClassifier.from_examples(x[y == 2], y[y == 2], per_class=2)
    assert head(x[0]).isinf().tolist() == [True, True, False]
    for new in y > 3, y < 0, (y < 2) | (y == 3):
        old = head.keys.detach()
        with torch.inference_mode():
            head.add_examples(x[new], y[new])
        assert torch.equal(head.keys[: len(old)], old)
    assert torch.equal(head(x).argmax(1), y)
    assert torch.equal(head.to_memory().classify(x), y)
    assert (head.radius(x, y) > 0).all()
    train(head, lambda: cross_entropy(head(x), y), steps=1)
    for classes in 1, 6, 9:
        with torch.device("meta" if assign else "cpu"):
            model = nn.Sequential(PrototypeClassifier(8, classes, per_class=2))
        model.load_state_dict(nn.Sequential(head).state_dict(), assign=assign)
        assert torch.equal(model(x), head(x))
    with pytest.raises(RuntimeError, match="size mismatch"):
        PrototypeClassifier(8, 6, per_class=3).load_state_dict(head.state_dict())


def test_no_device_is_assumed():
    x, y = blobs()
    with torch.device("meta"):
        head = PrototypeClassifier.from_examples(x[y < 3], y[y < 3], per_class=2)
        head.add_examples(x[y == 3], y[y == 3])
        assert torch.equal(head(x).argmax(1), y)
        assert (head.radius(x, y, bounds=(-9, 9)) > 0).all()


@pytest.mark.slow
def test_it_compiles_into_one_graph_and_exports():
    head, (x, y) = PrototypeClassifier(8, 4, per_class=2), blobs()
    twin = copy.deepcopy(head)

    def loss(head):
        return cross_entropy(head(x), y) - head.radius(x, y, bounds=(-9, 9)).mean()

    torch.compile(loss, fullgraph=True, backend="aot_eager")(head).backward()
    loss(twin).backward()
    torch.testing.assert_close((head.keys, head.weight.grad), (twin.keys, twin.weight.grad))
    exported = torch.export.export(head.eval(), (x,)).module()
    assert torch.equal(exported(x).argmax(1), head(x).argmax(1))
    assert torch.equal(torch.vmap(head)(x).argmax(1), head(x).argmax(1))


def train_on_a_rank(rank, folder):
    head, (x, y) = PrototypeClassifier(8, 4, per_class=2), blobs()
    model = nn.parallel.DistributedDataParallel(head)
    train(model, lambda: cross_entropy(model(1000 * x), y))
    keys = [torch.empty(8, 8), torch.empty(8, 8)]
    dist.all_gather(keys, head.keys.detach())
    assert torch.equal(*keys)
    if rank == 0:
        assert torch.equal(head.to_memory().classify(1000 * x), y)


@pytest.mark.slow
def test_ranks_train_the_same_keys(tmp_path):
    on_ranks(train_on_a_rank, 2, tmp_path)


X, Y = torch.eye(3), torch.arange(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda head: PrototypeClassifier(3, 0), "classes must be a positive"),
        (lambda head: head.from_examples(X, Y, per_class=1.5), "per_class must be"),
        (lambda head: head.from_examples(X[:0], Y[:0], per_class=1), "at least one"),
        (lambda head: head.from_examples(X / 0, Y, per_class=1), "NaN"),
        (lambda head: head.from_examples(X, Y - 1, per_class=1), "negative"),
        (lambda head: head.from_examples(torch.ones(3, 2, 2), Y, per_class=1), "Flatten"),
        (lambda head: head.from_examples(X, Y.float(), per_class=1), "integers"),
        (lambda head: head.add_examples(X, Y + 2), r"\[2\] have keys"),
        (lambda head: head(torch.ones(2, 4)), "dim=3"),
        (lambda head: head(X.numpy()), "as_tensor"),
        (lambda head: head.radius(X, Y + 1), "no keys"),
        (lambda head: head.radius(X, Y, bounds=(0, 0.5)), "outside"),
        (lambda head: head.radius(X, Y, bounds=1), "pair"),
        (lambda head: head.radius(X, Y, bounds=(0, torch.ones(2))), "broadcast"),
    ],
)
def test_bad_input_is_refused(call, message):
    head = PrototypeClassifier.from_examples(X, Y, per_class=1)
    with pytest.raises(ValueError, match=message):
        call(head)
    assert head.classes == 3
