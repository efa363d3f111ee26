"""What programs and files may rely on. `fixtures/api-0.1.json` records the released API."""

import dataclasses
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import pytest
import torch

from tests.support import filled
from torch_tln import AssociativeMemory, Encoder

#: Never regenerate this file: it was written from the released code.
RELEASED = json.loads((Path(__file__).parent / "fixtures" / "api-0.1.json").read_text("utf-8"))


@pytest.mark.parametrize("module", RELEASED["exports"])
def test_every_module_keeps_its_names(module):
    found = importlib.import_module(module)
    assert [name for name in RELEASED["exports"][module] if not hasattr(found, name)] == []


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_a_signature_only_gains_optional_keywords(name):
    parameters = inspect.signature(pkgutil.resolve_name(name)).parameters.values()
    found = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    released = RELEASED["signatures"][name]
    assert [parameter for parameter in found if parameter in released] == released
    for added in (p for p, entry in zip(parameters, found, strict=True) if entry not in released):
        assert (added.kind, added.default is added.empty) == (added.KEYWORD_ONLY, False), added


@pytest.mark.parametrize("name", RELEASED["fields"])
def test_a_result_keeps_exactly_its_fields(name):
    kind = pkgutil.resolve_name(name)
    fields = getattr(kind, "_fields", None) or [field.name for field in dataclasses.fields(kind)]
    assert list(fields) == RELEASED["fields"][name]


def test_a_memory_keeps_its_attributes():
    memory = filled(torch.eye(3), labels=[4, 5, 6], capacity=7)
    settings = {"shape": (3,), "value_shape": None, "metric": "l2", "capacity": 7, "sync": True}
    settings |= {"device": torch.device("cpu"), "dtype": torch.float32}
    assert {name: getattr(memory, name) for name in settings} == settings
    assert [name for name, _ in memory.named_children()] == ["network", "encoder", "decoder"]
    assert (len(memory), memory.ids.tolist(), memory.labels.tolist()) == (3, [0, 1, 2], [4, 5, 6])
    assert torch.equal(memory.keys, torch.eye(3))
    assert torch.equal(memory.values, torch.eye(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoder", "trained"), [("nearest", None), ("pinv", (0,)), ("cone", (4, 7))]
)
def test_the_state_dict_keeps_its_entries(encoder, trained):
    keys = torch.eye(6)[:3].view(3, 2, 3)
    state = filled(keys, torch.ones(3, 2), value_shape=2, encoder=encoder, labels="a").state_dict()
    header = state.pop("header")
    assert header.dtype == torch.uint8
    assert json.loads(bytes(header.tolist())) == {
        **{"version": 2, "shape": [2, 3], "value_shape": [2], "encoder": encoder, "capacity": None},
        **{"epsilon": 0.9, "delta": 2.0, "c": 1.0, "next_id": 3, "metric": "l2"},
        "labels": ["a"] * 3,
    }
    expected = {"ids": (torch.long, (3,)), "keys": (torch.float32, (3, 6))}
    expected["values"] = torch.float32, (3, 2)
    expected |= {} if trained is None else {"encoder.trained": (torch.float32, trained)}
    assert {name: (entry.dtype, entry.shape) for name, entry in state.items()} == expected


class Recording(Encoder):
    """Notes each hook that is called, and the keys that `fit` sees."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def fit(self, kept):
        self.calls.append(("fit", kept, self.keys.argmax(1).tolist(), self.network.n))

    def forward(self, cues):
        return self.network.attractors((cues @ self.keys.T).argmax(1))

    def locate(self, cues):
        self.calls.append("locate")
        return super().locate(cues)

    def complete(self, cues, mask):
        self.calls.append("complete")
        return super().complete(cues, mask)

    def radii(self, cues, attractor, norm):
        return attractor.double(), torch.full((len(cues),), norm, dtype=torch.float64)

    def consolidate(self, progress):
        return not progress

    def weakness(self):
        return "too many" if self.keys[:, 4].any() else None


def test_the_memory_calls_the_encoders_hooks_as_documented():
    memory, keys = AssociativeMemory(5, encoder=Recording(), capacity=3), torch.eye(5)
    memory.store(keys[:2])
    memory.store(keys[2])
    memory.store(keys[3])
    memory.forget(2)
    memory.double().float()
    assert memory.recall(keys[3], mask=keys[0] == 0).index == 3
    assert memory.encoder.calls == [
        ("fit", 0, [0, 1], 3),
        ("fit", 2, [0, 1, 2], 4),
        ("fit", 0, [1, 2, 3], 4),
        ("fit", 0, [1, 3], 3),
        *[("fit", 2, [1, 3], 3)] * 2,
        "complete",
        "locate",
    ]
    proof = memory.certify(norm=1)
    assert (proof.left.tolist(), proof.right.tolist()) == ([0, 1], [1, 1])
    assert memory.consolidate(progress=False)
    with pytest.warns(UserWarning, match="too many"):
        memory.store(keys[4])
