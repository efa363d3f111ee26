import copy
import io
import pickle
import pickletools

import pytest
import torch
from lightning.fabric.utilities import move_data_to_device
from torch import nn
from torch.utils._pytree import tree_leaves, tree_map

from tests.codec.test_encoder import LeastSquares
from tests.support import filled, same_state
from torch_tln import AssociativeMemory
from torch_tln.distributed import ShardedMemory
from torch_tln.nn import LPRadius

KEYS = torch.randn(20, 24, generator=torch.Generator().manual_seed(0))


class Annotated(AssociativeMemory):
    def __init__(self):
        super().__init__(24, encoder="nearest", metric="cosine", sync=False, duplicates="replace")
        self.note, self.head = "mine", nn.Linear(2, 2)


def our_names(thing):
    names = (
        arg for op, arg, _ in pickletools.genops(pickle.dumps(thing, 2)) if op.name == "GLOBAL"
    )
    return {name for name in names if "torch_tln" in name}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pinv", "cone", "nearest"])
def test_a_pickle_names_only_the_public_class(kind):
    memory = filled(KEYS[:4], encoder=kind, labels=list("abcd"), epsilon=0.8)
    memory(KEYS)
    assert our_names(nn.Sequential(memory)) == {"torch_tln.memory AssociativeMemory"}
    assert same_state(pickle.loads(pickle.dumps(memory)).state_dict(), memory.state_dict())


def test_a_sharded_memory_pickles_in_the_same_way():
    memory = ShardedMemory(24, capacity=19)
    memory.store(KEYS, labels=3)
    assert our_names(memory) == {"torch_tln.distributed.memory ShardedMemory"}
    twin = pickle.loads(pickle.dumps(memory))
    assert (twin.store(-KEYS[0], labels=4), twin.ids.tolist()) == (20, list(range(2, 21)))


def test_a_pickle_keeps_a_subclass_its_attributes_and_its_mode():
    memory, file = Annotated().eval(), io.BytesIO()
    memory.store(KEYS)
    memory.forget(5)
    torch.save(memory, file)
    twin = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert (type(twin), twin.note, twin.sync, repr(twin)) == (
        Annotated,
        "mine",
        False,
        repr(memory),
    )
    assert not any(module.training for module in twin.modules())
    assert same_state(twin.state_dict(), memory.state_dict())
    assert twin.store(KEYS[0]) == 20


def test_an_encoder_of_ones_own_travels_as_itself():
    memory = filled(KEYS[:4], encoder=LeastSquares())
    twin, encoder = pickle.loads(pickle.dumps((memory, memory.encoder)))
    assert (twin.encoder, twin.network) == (encoder, encoder.network)
    twin.store(KEYS[4])
    assert torch.equal(twin(KEYS[:5]), KEYS[:5])


def test_a_deep_copy_keeps_a_loss_tied_to_the_memorys_network():
    memory = filled(KEYS[:4])
    loss, twin = copy.deepcopy((LPRadius(memory.network), memory))
    twin.store(KEYS[4])
    assert (loss.network.n, memory.network.n) == (6, 5)


def test_every_result_passes_through_the_tree_functions():
    memory = filled(KEYS[:3], labels=list("abc"))
    results = [memory.certify(method=method) for method in ("lp", "cone")]
    results += [memory.recall(KEYS), memory.search(KEYS, 2), memory.find_failure()]
    for result in results:
        assert len(tree_leaves(result)) >= 2
        for moved in (
            move_data_to_device(result, "meta"),
            tree_map(lambda x: x.to("meta"), result),
        ):
            assert type(moved) is type(result)
            assert all(leaf.is_meta for leaf in tree_leaves(moved))
    entries = move_data_to_device(memory.lookup([[0, 1]]), "meta")
    assert (entries.key.is_meta, entries.label) == (True, [["a", "b"]])
