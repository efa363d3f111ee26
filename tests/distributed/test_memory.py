"""A sharded memory against one `AssociativeMemory`, on groups of one, two and three processes."""

import copy
import math
import os
import pickle
import random
import time
import warnings
from contextlib import nullcontext
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from safetensors import SafetensorError
from torch import nn

from tests.support import filled, in_processes, join_group, same_state
from torch_tln import AssociativeMemory
from torch_tln.distributed import ShardedMemory
from torch_tln.memory import files

SIZE = 70


def outcome(call, *arguments, **options):
    try:
        return call(*arguments, **options)
    except ValueError as error:
        return error


def assert_same(found, expected):
    if isinstance(expected, ValueError):
        assert str(expected) in str(found)
    elif isinstance(expected, torch.Tensor):
        assert torch.equal(found, expected), (found, expected)
    elif isinstance(expected, tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert found == expected


def play(seed, group, folder):
    """One random history. Every rank draws all ranks' input, and brings its own part."""
    rng, rank, size = random.Random(seed), dist.get_rank(group), dist.get_world_size(group)
    torch.manual_seed(seed)
    # Small whole numbers make many ties. The pool is small too, so that patterns come again.
    pool = torch.randint(1, 3, (24, SIZE)).float() if seed % 2 else torch.randn(24, SIZE)
    options = {
        "value_shape": rng.choice([None, 2]),
        "metric": rng.choice(["l2", "l2", "cosine"]),
        "capacity": rng.choice([None, 1, 7]),
        "dtype": rng.choice([torch.float32, torch.float32, torch.bfloat16]),
        "duplicates": rng.choice(["merge", "merge", "keep", "replace"]),
    }
    name = rng.choice([None, int, str])
    sharded = ShardedMemory(SIZE, group=group, **options)
    whole = AssociativeMemory(SIZE, encoder="nearest", sync=False, **options)

    def attached(rows):
        values = torch.tensor([[row, 1.0] for row in rows]).view(-1, 2)
        return {
            "values": values if options["value_shape"] else None,
            "labels": name and [name(row % 3) for row in rows],
        }

    def shares(population, most):
        """Everyone's items in rank order, and where this rank's are."""
        counts = [rng.randint(0, most) if population else 0 for _ in range(size)]
        own = slice(sum(counts[:rank]), sum(counts[: rank + 1]))
        return [rng.choice(population) for _ in range(sum(counts))], own

    for step in range(7):
        action = rng.choice(["store", "store", "forget", "update", "reload"]) if step else "store"
        if action == "store":
            flat, own = shares(range(len(pool)), 9)
            expected = outcome(whole.store, pool[flat], **attached(flat))
            found = outcome(sharded.store, pool[flat[own]], **attached(flat[own]))
            assert_same(found, expected if isinstance(expected, ValueError) else expected[own])
        elif action == "forget":
            ids, own = shares(whole.ids.tolist(), 3)
            whole.forget(ids)
            sharded.forget(ids[own])
        elif action == "update":
            ids, own = shares(whole.ids.tolist(), 2)
            keys = pool[[rng.randrange(len(pool)) for _ in ids]]
            keys = None if (name or options["value_shape"]) and rng.random() < 0.5 else keys
            expected = outcome(whole.update, ids, keys=keys, **attached(ids))
            keys = keys if keys is None else keys[own]
            assert_same(
                outcome(sharded.update, ids[own], keys=keys, **attached(ids[own])), expected
            )
        elif action == "reload":
            sharded.save(folder / f"{size}-{seed}")
            plain = AssociativeMemory.load(folder / f"{size}-{seed}", sync=False)
            assert same_state(plain.state_dict(), whole.state_dict())
            sharded = ShardedMemory.load(folder / f"{size}-{seed}", group=group)
        assert_same(
            (len(sharded), sharded.ids, sharded.labels), (len(whole), whole.ids, whole.labels)
        )
        assert abs(len(sharded.local_ids) - len(whole) / size) < 2
        if (seed // 2 + step) % 3 == 0:
            compare(sharded, whole, pool, random.Random(f"{seed} {step} {rank}"), stored=False)
    compare(sharded, whole, pool, rng, stored=len(whole) > 0)


def compare(sharded, whole, pool, rng, stored):
    """Random questions with random options. With `stored`, the stored patterns are certified."""
    generator = torch.Generator().manual_seed(rng.getrandbits(32))
    cues = pool[rng.choices(range(len(pool)), k=rng.choice([0, 1, 5]))]
    noise = torch.randint(-1, 2, cues.shape, generator=generator)
    cues = cues + rng.choice([0, 0.5, 0.5, 1e18]) * noise
    share = rng.choice([None, None, 0.2, 0.97])
    mask = share and torch.rand(rng.choice([(SIZE,), cues.shape]), generator=generator) < share
    reach = 0.1 if whole.metric == "cosine" else 4.0
    each = 2 * reach * torch.rand(len(whole), generator=generator)
    asked = {"mask": mask, "within": rng.choice([None, reach, each] if len(whole) else [reach])}
    stored_ids = whole.ids.tolist()
    asked["among"] = rng.choice([None, None, rng.sample(stored_ids, len(whole) // 2)])
    count = len(whole) if stored else len(cues)
    excluded = rng.choice([None, None, rng.choices([-1, *stored_ids], k=count)])
    asked["exclude"] = None if stored else excluded
    k, labelled = rng.randint(1, 9), whole.labels is not None
    claim = {
        "norm": rng.choice([1, 2, math.inf]),
        "keep": rng.choice(["index", "label"] if labelled else ["index"]),
    }
    ids = whole.search(cues, k).index
    questions = [
        lambda m: m.recall(cues, **asked),
        lambda m: m(cues, **asked, default=-1.0),
        lambda m: m.classify(cues, **asked) if labelled else None,
        lambda m: m.classify(cues, k=k, **asked) if labelled else None,
        lambda m: m.find(whole.labels[:1]) if labelled else None,
        lambda m: m.search(cues, k, **asked),
        lambda m: m.lookup(ids),
    ]
    for ask in questions:
        assert_same(ask(sharded), ask(whole))
    if stored and mask is not None:
        asked["mask"] = mask[-1] if mask.ndim == 2 and len(mask) else None
    asked["exclude"], claim["bounds"] = excluded, rng.choice([None, (-1e19, 1e19)])
    found, expected = (
        m.certify(None if stored else cues, **asked, **claim) for m in (sharded, whole)
    )
    assert_same((found.index, found.radius), (expected.index, expected.radius))


def one_rank_stores_and_the_rows_are_spread(rank, folder):
    keys = torch.randn(3000, SIZE, generator=torch.Generator().manual_seed(0))
    memory = ShardedMemory(SIZE)
    memory.store(keys if rank == 1 else [], labels=range(3000) if rank == 1 else None)
    assert len(memory.local_ids) == 1000

    before = memory._state.peers.sent
    assert torch.equal(memory(keys[rank::30]), keys[rank::30])
    assert memory._state.peers.sent - before < 1.2 * (2 + 1) * keys[::30].nbytes + 20_000

    with mock.patch.object(files, "PART", 100_000):
        memory.save(folder / "three")
    memory.forget(memory.local_ids if rank == 0 else [])
    assert len(memory.local_ids) in (666, 667, 668)
    assert torch.equal(memory.classify(keys[memory.ids]), memory.ids)
    assert copy.deepcopy(memory).double().recall(keys[memory.ids[:9]]).converged.all()


def a_save_opens_on_fewer_ranks(rank, folder, group):
    with mock.patch.object(files, "read", wraps=files.read) as read:
        memory = ShardedMemory.load(folder / "three", group=group)
    assert len(read.call_args_list) < 0.7 * len(list(folder.glob("three/*/*")))
    keys = torch.randn(3000, SIZE, generator=torch.Generator().manual_seed(0))
    assert (len(memory.local_ids), memory.classify(keys).tolist()) == (1500, list(range(3000)))


def bad_input_on_one_rank_raises_on_all(rank, folder):
    memory, good = ShardedMemory(3, value_shape=(), metric="cosine"), torch.eye(3)[rank]
    memory.store(good, rank, labels="a")
    bad = rank == 2
    for call, message in [
        (lambda: memory.store([1, 1, math.nan if bad else rank], 0, labels="a"), "rank 2.*NaN"),
        (lambda: memory.store([0, 0, 0] if bad else [1, 1, rank], 0, labels="a"), "no direction"),
        (lambda: memory.store([1, 1, 1], rank, labels="a"), "different value"),
        (lambda: memory.store([1, 1, rank], 0, labels=1 if bad else "a"), "all integers or all"),
        (lambda: memory.store([1, 1, rank], 0, labels=None if bad else "a"), "others none"),
        (lambda: memory.forget(9 if bad else rank), "id 9"),
        (lambda: memory.update(9 if bad else rank, values=7), "id 9"),
        (lambda: memory.lookup(9 if bad else rank), "rank 2.*id 9"),
        (lambda: memory(torch.ones(3 + bad)), "rank 2.*shape"),
        (lambda: memory(good, default=torch.ones(2) if bad else 0), "rank 2.*broadcast"),
        (lambda: memory.search(good, 0 if bad else 1), "rank 2.*k must"),
        (lambda: memory.certify(norm=3 if bad else 2), "rank 2.*norm"),
        (lambda: memory.certify(norm=1 if bad else 2), "the same options"),
        (lambda: memory.certify(good, within=-1 if bad else 1), "rank 2.*within"),
        (lambda: memory.forget(0) if bad else memory(good), r"forward.*rank 2 at forget"),
        (lambda: memory.save(folder / str(bad)), "different paths"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
        assert (memory(torch.eye(3)).tolist(), memory.ids.tolist()) == ([0, 1, 2], [0, 1, 2])
    with pytest.raises(FileNotFoundError, match="rank 2"):
        ShardedMemory.load(folder / ("missing" if bad else "three"))


def any_error_on_one_rank_raises_on_all_at_once(rank, folder):
    memory, start = ShardedMemory(3), time.monotonic()
    memory.store(torch.eye(3)[rank])
    memory.save(folder / "errors")
    for target, name, error, expected, call in [
        (files, "save_file", SafetensorError("No space"), OSError, "save"),
        (files, "save_file", KeyError("odd"), RuntimeError, "save"),
        (memory._state.local.index, "search", MemoryError("full"), RuntimeError, "recall"),
        (memory._state.local.index, "follow", MemoryError("full"), RuntimeError, "store"),
    ]:
        failing = mock.patch.object(target, name, side_effect=error) if rank == 1 else nullcontext()
        with failing, pytest.raises(expected, match="On rank 1"):
            getattr(memory, call)(folder / "errors" if call == "save" else [1, 1, rank])
        assert (memory.ids.tolist(), len(memory.local_ids)) == ([0, 1, 2], 1)
    assert len(ShardedMemory.load(folder / "errors")) == 3
    assert time.monotonic() - start < 60
    assert pickle.loads(pickle.dumps(memory)).store([1, 1, rank]) == 3 + rank


def a_rank_dies_while_saving(rank, folder):
    memory = ShardedMemory.load(folder / "three")
    memory.forget(range(1000 * rank, 1000 * rank + 500))
    write = files.write

    def write_and_die(*arguments):
        write(*arguments)
        os._exit(0)

    start = time.monotonic()
    with (
        mock.patch.object(files, "write", write_and_die if rank == 2 else write),
        pytest.raises(RuntimeError),
    ):
        memory.save(folder / "three")
    assert time.monotonic() - start < 60


def run(rank, folder):
    warnings.simplefilter("ignore")
    join_group(rank, 3, folder)
    groups = [dist.new_group([0]), dist.new_group([1, 2])]
    for seed in range(10):
        play(seed, groups[rank > 0], folder)
        play(100 + seed, None, folder)
    one_rank_stores_and_the_rows_are_spread(rank, folder)
    if rank:
        a_save_opens_on_fewer_ranks(rank, folder, groups[1])
    bad_input_on_one_rank_raises_on_all(rank, folder)
    any_error_on_one_rank_raises_on_all_at_once(rank, folder)
    a_rank_dies_while_saving(rank, folder)
    (folder / f"finished-{rank}").touch()
    os._exit(0)  # The group cannot be closed in good order without its third rank.


@pytest.mark.slow
def test_on_one_two_and_three_processes(tmp_path):
    in_processes(run, 3, tmp_path)
    assert sorted(path.name for path in tmp_path.glob("finished-*")) == ["finished-0", "finished-1"]
    # The broken save has left the one before it, and the next one clears its remains away.
    memory = ShardedMemory.load(tmp_path / "three")
    assert (len(memory), len(list(tmp_path.glob("three/*/")))) == (3000, 2)
    (tmp_path / "three" / ("a" * 32)).mkdir()
    (tmp_path / "three" / ("a" * 32) / "notes.txt").touch()
    memory.save(tmp_path / "three")
    assert len(list(tmp_path.glob("three/*/*"))) == 2


def test_it_opens_the_file_of_a_plain_memory_with_the_nearest_encoder(encoder, tmp_path):
    filled(torch.eye(3), encoder=encoder).save(tmp_path / "m")
    if encoder == "nearest":
        assert torch.equal(ShardedMemory.load(tmp_path / "m")(torch.eye(3)), torch.eye(3))
    else:
        with pytest.raises(ValueError, match="only the nearest"):
            ShardedMemory.load(tmp_path / "m")


def test_a_state_dict_says_that_it_lacks_the_rows(tmp_path):
    model, fresh = (nn.Sequential(ShardedMemory(3)) for _ in range(2))
    model[0].store(torch.eye(3))
    with pytest.raises(RuntimeError, match=r"3 patterns.*ShardedMemory.load"):
        fresh.load_state_dict(model.state_dict())
    model[0].save(tmp_path / "m")
    fresh[0] = ShardedMemory.load(tmp_path / "m")
    fresh.load_state_dict(model.state_dict())
    assert torch.equal(fresh(torch.eye(3)), torch.eye(3))


def test_a_missing_or_damaged_part_is_named(tmp_path):
    memory = ShardedMemory(3)
    memory.store(torch.eye(3))
    with pytest.raises(FileNotFoundError, match="no save to it has finished"):
        ShardedMemory.load(tmp_path)
    memory.save(tmp_path)
    with pytest.raises(ValueError, match="Load its folder"):
        AssociativeMemory.load(tmp_path / files.INDEX)
    (part,) = tmp_path.glob("*/*")
    part.write_bytes(part.read_bytes()[:-1] + b"!")
    with pytest.raises(ValueError, match="checksum"):
        ShardedMemory.load(tmp_path)
    part.unlink()
    with pytest.raises(FileNotFoundError, match=part.name):
        AssociativeMemory.load(tmp_path)
