import json
import os
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from safetensors import SafetensorError
from safetensors.torch import save_file

from tests.support import filled, same_state, snapshot
from torch_tln import AssociativeMemory
from torch_tln.distributed import ShardedMemory
from torch_tln.memory import files
from torch_tln.memory.state_dict import VERSION

FIXTURES = Path(__file__).parents[1] / "storage" / "fixtures"
#: The fixtures hold these as ids 0 to 3, and id 1 was then forgotten. Never regenerate them.
KEYS = torch.tensor(
    [[4, 1, 0, 2, 0, 1], [0, 3, 1, 0, 2, 2], [1, 0, 5, 1, 1, 0], [2, 2, 0, 0, 4, 1]]
)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pinv", "consolidated", "nearest"])
@pytest.mark.parametrize("suffix", ["safetensors", "pt"])
def test_version_1_still_opens(kind, suffix):
    path = FIXTURES / f"v1-{kind}.{suffix}"
    if suffix == "pt":
        encoder = "nearest" if kind == "nearest" else "pinv"
        memory = AssociativeMemory((2, 3), value_shape=1, encoder=encoder, capacity=4)
        memory.load_state_dict(torch.load(path, weights_only=True))
    else:
        memory = AssociativeMemory.load(path)
    assert (memory.shape, memory.capacity, memory.network.chain.epsilon) == ((2, 3), 4, 0.8)
    result = memory.recall(KEYS[[0, 2, 3]] + 0.05)
    assert (result.index.tolist(), result.value.tolist()) == ([0, 2, 3], [[10], [12], [13]])
    assert (memory.certify().radius.min() > 1.5) == (kind != "pinv")
    assert memory.store(KEYS[1], [11]) == 4


@pytest.mark.parametrize(
    ("kind", "options", "labels"),
    [
        ("cone", {"encoder": "cone"}, None),
        ("numbers", {"encoder": "pinv"}, [7, 2**62 + 1, 7]),
        ("names", {"encoder": "nearest", "metric": "cosine"}, ["a", "Zoë", "a"]),
    ],
)
def test_version_2_still_opens(kind, options, labels):
    state = torch.load(FIXTURES / f"v2-{kind}.pt", weights_only=True)
    memories = [AssociativeMemory((2, 3), value_shape=1, capacity=4, **options)]
    memories[0].load_state_dict(state)
    memories.append(AssociativeMemory.load(FIXTURES / f"v2-{kind}.safetensors"))
    assert all(same_state(memory.state_dict(), state) for memory in memories)
    if kind == "names":
        memories += [
            one.load(FIXTURES / "v2-sharded") for one in (AssociativeMemory, ShardedMemory)
        ]
    for memory in memories:
        result = memory.recall(KEYS[[0, 2, 3]] + 0.05)
        assert (result.index.tolist(), result.value.tolist()) == ([0, 2, 3], [[10], [12], [13]])
        assert (memory.labels.tolist() if kind == "numbers" else memory.labels) == labels
        assert (memory.certify().radius.min() > 1.5) == (kind != "numbers")
        assert memory.store(KEYS[1], [11], labels=labels and labels[0]) == 4


@pytest.mark.parametrize(
    ("duplicates", "encoder", "ids"), [("keep", "nearest", [0, 2, 3]), ("replace", "pinv", [2, 3])]
)
def test_version_3_still_opens(duplicates, encoder, ids):
    """Its id 3 has the key of id 0."""
    state = torch.load(FIXTURES / f"v3-{duplicates}.pt", weights_only=True)
    options = {"value_shape": 1, "capacity": 4, "encoder": encoder, "duplicates": duplicates}
    memories = [AssociativeMemory((2, 3), **options)]
    memories[0].load_state_dict(state)
    memories.append(AssociativeMemory.load(FIXTURES / f"v3-{duplicates}.safetensors"))
    assert all(same_state(memory.state_dict(), state) for memory in memories)
    if duplicates == "keep":
        memories += [k.load(FIXTURES / "v3-sharded") for k in (AssociativeMemory, ShardedMemory)]
    for memory in memories:
        assert (memory.ids.tolist(), memory.labels) == (ids, ["a", "a", "c"][-len(ids) :])
        assert memory(KEYS[[0, 2]] + 0.05).tolist() == [[10 if 0 in ids else 13], [12]]
        assert memory.store(KEYS[2], [14], labels="d") == 4
        assert len(memory) == len(ids) + (duplicates == "keep")


def test_an_older_state_loads_into_a_memory_that_keeps_duplicates_but_not_the_reverse():
    merging, keeping = (filled(KEYS, encoder="nearest", duplicates=d) for d in ("merge", "keep"))
    keeping.load_state_dict(merging.state_dict())
    assert keeping.store(KEYS[0]) == 4
    with pytest.raises(RuntimeError, match='duplicates="keep"'):
        merging.load_state_dict(keeping.state_dict())


@pytest.mark.parametrize("kind", [AssociativeMemory, ShardedMemory])
def test_a_loaded_memory_does_not_depend_on_its_file(kind, tmp_path):
    keys = torch.randn(50, 100)
    filled(keys, encoder="nearest").save(tmp_path / "m")
    filled(-keys, encoder="nearest").save(tmp_path / "other")
    memory = kind.load(tmp_path / "m")
    with (tmp_path / "m").open("rb+") as file:
        file.write((tmp_path / "other").read_bytes())
    assert torch.equal(memory.lookup(memory.ids).key, keys)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow only Unicode names")
@pytest.mark.parametrize("count", [0, 4])
def test_a_folders_name_need_not_be_utf_8(count, tmp_path):
    (folder := tmp_path / os.fsdecode(b"caf\xe9")).mkdir()
    sharded = ShardedMemory(6)
    sharded.store(KEYS[:count])
    for name, memory in ("plain", filled(KEYS[:count])), ("sharded", sharded):
        memory.save(folder / name)
        assert torch.equal(AssociativeMemory.load(folder / name).keys, KEYS[:count].float())
    (folder / "plain").write_bytes(b"short")
    with pytest.raises(ValueError, match="truncated"):
        AssociativeMemory.load(folder / "plain")


def test_saving_needs_no_chmod_and_reports_a_full_disk_as_such(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "chmod", mock.Mock(side_effect=PermissionError))
    filled(KEYS).save(tmp_path / "m")
    full = SafetensorError("I/O error: No space left on device (os error 28)")
    monkeypatch.setattr(files, "save_file", mock.Mock(side_effect=full))
    with pytest.raises(OSError, match="No space"):
        filled(KEYS[:1]).save(tmp_path / "m")
    assert len(AssociativeMemory.load(tmp_path / "m")) == 4


@pytest.mark.skipif(sys.platform != "linux", reason="reads the descriptors in /proc")
def test_a_sharded_save_reaches_the_disk_before_the_last_one_is_deleted(tmp_path, monkeypatch):
    memory, events = ShardedMemory(6), []
    memory.store(KEYS)
    memory.save(tmp_path)
    (old,) = tmp_path.glob("*/")
    monkeypatch.setattr(
        os, "fsync", lambda fd: events.append(Path(f"/proc/self/fd/{fd}").resolve())
    )
    monkeypatch.setattr(os, "replace", lambda a, b: events.append(b.name) or a.rename(b))
    monkeypatch.setattr(files.shutil, "rmtree", lambda *_, **__: events.append("delete"))
    memory.save(tmp_path)
    (new,) = set(tmp_path.glob("*/")) - {old}
    steps = [event for event in events if not str(event).endswith(".tmp")]
    assert steps == [tmp_path, "0-0.safetensors", new, files.INDEX, tmp_path, "delete"]


def test_every_version_has_fixtures():
    assert {path.name[1] for path in FIXTURES.iterdir()} == {str(n + 1) for n in range(VERSION)}


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("count", [0, 5])
def test_a_round_trip_keeps_everything(images, encoder, dtype, count, tmp_path):
    memory = filled(images[:count], encoder=encoder, capacity=9, delta=3, dtype=dtype)
    memory.save(str(tmp_path / "ü m.safetensors"))
    loaded = AssociativeMemory.load(tmp_path / "ü m.safetensors")
    assert same_state(snapshot(loaded), snapshot(memory))
    assert repr(loaded) == repr(memory)


def test_a_save_that_fails_half_way_leaves_the_old_file(images, tmp_path, monkeypatch):
    def disk_full(tensors, path, metadata):
        path.write_bytes(b"half")
        raise OSError("no space left")

    filled(images[:2]).save(tmp_path / "m")
    monkeypatch.setattr(files, "save_file", disk_full)
    with pytest.raises(OSError, match="no space"):
        filled(images[:3]).save(tmp_path / "m")
    assert len(AssociativeMemory.load(tmp_path / "m")) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["m"]


def test_saving_again_keeps_a_link_and_the_permissions(images, tmp_path):
    filled(images[:2]).save(tmp_path / "m")
    (tmp_path / "m").chmod(0o640)
    (tmp_path / "link").symlink_to("m")
    AssociativeMemory.load(tmp_path / "link").save(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "m").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda raw: b"", "truncated"),
        (lambda raw: raw[:50], "truncated"),
        (lambda raw: raw[:-1], "truncated"),
        (lambda raw: raw[:-999] + bytes([raw[-999] ^ 1]) + raw[-998:], "checksum"),
        (lambda raw: raw.replace(b'"version":"1"', b'"version":"7"'), "version 7.*Upgrade"),
    ],
)
def test_a_spoilt_or_newer_file_is_named(images, tmp_path, spoil, message):
    filled(images[:2]).save(tmp_path / "m")
    (tmp_path / "m").write_bytes(spoil((tmp_path / "m").read_bytes()))
    with pytest.raises(ValueError, match=message):
        AssociativeMemory.load(tmp_path / "m")


def test_a_newer_state_dict_is_named():
    header = torch.tensor(list(json.dumps({"version": VERSION + 1}).encode()), dtype=torch.uint8)
    with pytest.raises(RuntimeError, match="Upgrade"):
        AssociativeMemory(3).load_state_dict({"header": header})


def test_foreign_files_are_named_and_no_pickle_runs(tmp_path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    torch.save(Touch(), tmp_path / "pickled")
    save_file({"weight": torch.ones(2)}, tmp_path / "other")
    with pytest.raises(ValueError, match="not a safetensors file"):
        AssociativeMemory.load(tmp_path / "pickled")
    with pytest.raises(ValueError, match="not a torch-tln memory"):
        AssociativeMemory.load(tmp_path / "other")
    with pytest.raises(FileNotFoundError, match="no file"):
        AssociativeMemory.load(tmp_path / "missing")
    assert not (tmp_path / "ran").exists()
