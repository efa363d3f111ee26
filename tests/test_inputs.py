import numpy as np
import pytest
import torch

from tests.support import filled, noisy, same_state, snapshot
from torch_tln import AssociativeMemory

FORMS = {
    "numpy": lambda x: x.numpy(),
    "reversed numpy": lambda x: x.flip(0).numpy()[::-1],
    "read-only numpy": lambda x: np.broadcast_to(x.numpy(), x.shape),
    "big-endian numpy": lambda x: x.numpy().astype(">f8"),
    "lists": lambda x: x.tolist(),
    "list of tensors": list,
    "list of arrays": lambda x: list(x.numpy()),
    "uint8": lambda x: x.byte(),
    "bool": lambda x: x.bool(),
    "half": lambda x: x.half(),
    "bfloat16": lambda x: x.bfloat16(),
    "double": lambda x: x.double(),
    "image": lambda x: x.view(-1, 28, 28),
    "image with a channel": lambda x: x.view(-1, 1, 28, 28),
    "needs gradients": lambda x: x.clone().requires_grad_(),
    "not contiguous": lambda x: x.T.contiguous().T,
    "sparse": lambda x: x.to_sparse(),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("shape", [784, (1, 28, 28)])
def test_every_form_gives_the_result_of_the_clean_one(images, encoder, form, shape):
    patterns = (images[:6] > 0.5).float()
    cues = (patterns != (torch.rand(6, 784) < 0.05)).float()
    memory = AssociativeMemory(shape, encoder=encoder)
    assert memory.store(form(patterns)).tolist() == list(range(6))
    result = memory.recall(form(cues))
    assert result.index.tolist() == list(range(6))
    assert torch.equal(result.value.flatten(1), patterns)
    assert not memory.keys.requires_grad


@pytest.mark.parametrize("low", [0, -1])
def test_codes_of_ten_bits(encoder, low):
    bits = [[int(bit) for bit in code] for code in ("1100110010", "0011010110", "1010101001")]
    codes = [[bit or low for bit in code] for code in bits]
    memory = AssociativeMemory(10, encoder=encoder)
    memory.store(codes)
    assert memory([[1 + low - code[0], *code[1:]] for code in codes]).tolist() == codes


@pytest.mark.parametrize("lead", [(), (1,), (2, 3), (0,), (2, 0)])
def test_leading_dimensions_are_kept(images, encoder, lead):
    memory = filled(images[:6].view(6, 1, 28, 28), encoder=encoder)
    index = torch.randint(6, lead)
    cues = memory.keys[index]
    assert torch.equal(memory.store(cues), index)
    for result in (memory.recall(cues), memory.recall(cues, mask=torch.ones(1, 28, 28))):
        assert torch.equal(result.index, index)
        assert torch.equal(result.value, cues)
    assert memory.certify(cues).radius.shape == memory.find_failure(cues).radius.shape == lead


def test_an_empty_list_is_an_empty_batch(encoder):
    assert AssociativeMemory(4, encoder=encoder).store([]).shape == (0,)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_the_data_does_not_matter(images, encoder, scale):
    cues = noisy(images[:20], 0.8)
    plain, scaled = (filled(images[:20] * factor, encoder=encoder) for factor in (1, scale))
    expected, result = plain.recall(cues), scaled.recall(cues * scale)
    assert torch.equal(result.index, expected.index)
    torch.testing.assert_close(result.similarity, expected.similarity)
    torch.testing.assert_close(
        scaled.certify().radius / scale, plain.certify().radius, rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("context", [lambda: torch.autocast("cpu"), torch.inference_mode])
def test_contexts_change_nothing_and_storing_goes_on_after_them(images, encoder, context):
    cues, plain = noisy(images[:30], 0.8), filled(images[:30], encoder=encoder)
    with context():
        memory = filled(images[:28], encoder=encoder).double().float()
        memory.store(images[28])
        memory.certify()
    memory.store(images[29])
    with context():
        assert torch.equal(memory(cues), plain(cues))
        torch.testing.assert_close(memory.certify().radius, plain.certify().radius)
    memory(cues.requires_grad_()).sum().backward()
    assert cues.grad.any()


def test_no_tensor_that_goes_in_or_comes_out_is_shared(images, encoder):
    patterns = images[:4].clone()
    memory = filled(patterns, encoder=encoder)
    for tensor in (patterns, memory(images[:4]), memory.keys, memory.store(images[:4])):
        tensor.zero_()
    assert memory.recall(images[:4]).index.tolist() == [0, 1, 2, 3]
    assert torch.equal(memory(images[:4]), images[:4])


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        ([[0, 1, 0, 1, 0], [0, 0, float("nan"), 0, 0]], r"NaN.*\(1, 2\)"),
        ([[float("inf"), 0, 0, 0, 0]], "infinity"),
        ([[1e300, 0, 0, 0, 0]], "too large for torch.float32"),
        (torch.ones(5, 2), r"shape \(5, 2\), but must end in \(5,\)"),
        (3.0, "shape"),
        ([[1, 2, 3, 4, 5], [1]], "evenly nested"),
        (["a"] * 5, "numbers"),
        (None, "numbers"),
        (torch.ones(5) * 1j, "real"),
    ],
)
def test_bad_input_is_named_and_stores_nothing(encoder, bad, message):
    memory = filled(torch.eye(5)[:2], encoder=encoder)
    before = snapshot(memory)
    for call in (memory.store, memory.recall, memory):
        with pytest.raises(ValueError, match=message):
            call(bad)
    assert same_state(snapshot(memory), before)


def test_labels_that_would_be_rounded_are_refused():
    with pytest.raises(ValueError, match="would round"):
        AssociativeMemory(2, value_shape=()).store([1, 0], 2**24 + 1)


def test_channels_last_images_are_not_mistaken_for_channels_first():
    with pytest.raises(ValueError, match="must end in"):
        AssociativeMemory((3, 8, 8)).store(torch.rand(2, 8, 8, 3))


def test_values_must_match_the_memory_and_the_keys():
    with pytest.raises(ValueError, match="value_shape=None"):
        AssociativeMemory(3).store(torch.eye(3), torch.eye(3))
    with pytest.raises(ValueError, match="no values"):
        AssociativeMemory(3, value_shape=3).store(torch.eye(3))
    with pytest.raises(ValueError, match="3 patterns and 2 values"):
        AssociativeMemory(3, value_shape=3).store(torch.eye(3), torch.eye(3)[:2])


def test_an_empty_memory_says_so(encoder):
    memory = AssociativeMemory(3, encoder=encoder)
    for call in (
        lambda: memory([1, 2, 3]),
        memory.certify,
        memory.consolidate,
        memory.find_failure,
    ):
        with pytest.raises(ValueError, match="empty"):
            call()


@pytest.mark.parametrize(
    "options",
    [
        {"shape": 0},
        {"shape": 2.5},
        {"encoder": "x"},
        {"capacity": 0},
        {"dtype": torch.long},
        {"delta": 0},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        AssociativeMemory(**{"shape": 3, **options})
