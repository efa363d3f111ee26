import re
import warnings

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.support import filled, noisy, same_state, snapshot
from torch_tln import AssociativeMemory, FragileMemoryWarning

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


@pytest.mark.parametrize("value_shape", [None, (), 2])
def test_later_calls_give_what_the_first_gave(images, encoder, value_shape):
    """After a few calls, a plain batch takes a shorter way."""
    values = (
        None
        if value_shape is None
        else torch.randn(6, 2)[:, 0 if value_shape == () else slice(None)]
    )
    memory = filled(images[:6].view(6, 28, 28), values, value_shape=value_shape, encoder=encoder)
    cues = torch.cat([noisy(memory.keys, 1.0, 20), torch.zeros(1, 28, 28)])
    first = memory.recall(cues).value
    assert all(torch.equal(memory(cues), first) for _ in range(6))
    assert memory._plain_forward(cues) is not None
    with torch.autocast("cpu"):
        assert torch.equal(memory(cues), first)
    assert memory(cues[:0]).shape == first[:0].shape
    with pytest.raises(ValueError, match="The cues hold NaN"):
        memory(cues * torch.nan)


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


@pytest.mark.parametrize(("stored", "given"), [(255, 1), (1, 255), (65535, 1), (255, 65535)])
@pytest.mark.parametrize("call", ["recall", "classify", "search", "store"])
def test_pixels_on_another_scale_get_one_warning(images, stored, given, call):
    memory = filled(
        stored * images[:20], encoder="pinv" if call == "recall" else "nearest", labels=0
    )
    memory(memory.keys)
    ask = {"search": lambda x: memory.search(x, 2), "store": lambda x: memory.store(x, labels=0)}
    ask = ask.get(call) or getattr(memory, call)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", FragileMemoryWarning)
        for _ in range(3):
            ask(given * noisy(images[:2], 0.3))
    (warning,) = caught
    assert re.search(f"from 0 to {stored} .* from 0 to {given} ", str(warning.message))


@pytest.mark.filterwarnings("error")
def test_matching_scales_get_no_warning_and_are_soon_not_looked_at(images, monkeypatch):
    for scale in (1, 7, 255):
        memory = filled(scale * images[:20], encoder="nearest")
        for cues in (noisy(images[:20], 3.0), 0 * images[:2], 1 - images[0], images[:0]):
            memory(scale * cues)
    filled(255 * images[:20], encoder="nearest", metric="cosine")(images[:20])
    monkeypatch.setattr("torch_tln.memory.layout._brightness", None)
    assert torch.equal(memory(255 * images[:20]), memory.keys)


def test_a_palette_image_is_refused_and_its_conversion_is_read(images):
    grey = Image.fromarray((255 * images[0]).round().byte().view(28, 28).numpy())
    memory = AssociativeMemory((28, 28))
    for palette in (grey.quantize(), [grey, grey.quantize()], [[grey.convert("PA")]]):
        with pytest.raises(ValueError, match=r"palette.*convert"):
            memory.store(palette)
    memory.store(grey.quantize().convert("L"))
    assert torch.equal(memory.keys[0].flatten(), (255 * images[0]).round())


@pytest.mark.parametrize(
    ("shape", "given"),
    [
        ((3, 8, 6), (8, 6, 3)),
        ((3, 8, 8), (2, 8, 8, 3)),
        ((8, 6, 3), (5, 3, 8, 6)),
        ((8, 6), (2, 6, 8)),
        (192, (8, 8, 3)),
    ],
)
def test_axes_in_another_order_are_told_how_to_permute(shape, given):
    memory, pattern = AssociativeMemory(shape), torch.rand(given)
    with pytest.raises(ValueError, match="Permute") as refusal:
        memory.store(pattern.numpy())
    assert "eshape" not in str(refusal.value)
    memory.store(
        eval(
            re.search(r"torch.movedim\(.*?\)", str(refusal.value))[0],
            {"torch": torch, "x": pattern},
        )
    )


@pytest.mark.parametrize("shape", [(28, 28), 784, (1, 28, 28)])
def test_colour_channels_that_become_patterns_get_a_warning(shape):
    memory = AssociativeMemory(shape, encoder="nearest")
    with pytest.warns(UserWarning, match=r"24 of shape.*colour channels.*\(3, 28, 28\)"):
        assert memory.store(torch.rand(8, 3, 28, 28)).shape == (8, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        memory.store(torch.rand(3, 28, 28))
        memory.store(torch.rand(3, 1, 28, 28))


def test_data_sets_and_strings_are_shown_what_to_write():
    pairs, memory = TensorDataset(torch.eye(4), torch.eye(4)), AssociativeMemory(4, value_shape=())
    for data in (pairs, DataLoader(pairs, 2), iter(pairs), Subset(pairs, [0])):
        with pytest.raises(ValueError, match=r"for patterns, labels in .*:\n.*store"):
            memory.store(data)
    for text in ("a", ["a"], np.array(["a"]), np.array(["a"], object), [b"a"]):
        for one in (memory, AssociativeMemory(4)):
            with pytest.raises(ValueError, match="labels="):
                one.store(torch.ones(1, 4), text)
    assert AssociativeMemory(4).store(TensorDataset(torch.eye(4))).flatten().tolist() == [
        0,
        1,
        2,
        3,
    ]


@pytest.mark.parametrize("last", [False, True])
@pytest.mark.parametrize("form", [(12, 10), (1, 12, 10), (5, 1, 12, 10), (5, 12, 10)])
def test_a_mask_of_pixels_covers_all_channels(encoder, form, last):
    keys, mask = torch.rand(5, 3, 12, 10), torch.rand(form) < 0.5
    whole = mask.view(-1, 1, 12, 10).expand(5, 3, 12, 10)
    if last:
        keys, whole = keys.movedim(1, -1), whole.movedim(1, -1)
        mask = mask.movedim(-3, -1) if form[-3:-2] == (1,) else mask
    memory, cues = filled(keys, encoder=encoder), keys.where(whole, torch.nan)
    assert all(map(torch.equal, memory.recall(cues, mask=mask), memory.recall(cues, mask=whole)))
    assert torch.equal(memory(cues, mask=mask), keys)
