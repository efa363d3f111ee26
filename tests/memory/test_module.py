"""Whatever a tool does to a model, its memory stays true to what it shows, or refuses."""

import copy
import warnings

import pytest
import torch
import torch.distributed.checkpoint as dcp
import transformers
from safetensors.torch import load_model, save_model
from torch import nn
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.func import functional_call
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from tests.codec.test_encoder import LeastSquares
from tests.support import filled, is_true, noisy, same_state, snapshot
from torch_tln import AssociativeMemory
from torch_tln.codec import consolidation
from torch_tln.distributed import LoadPlanner


def model(encoder, count=0, **options):
    memory = AssociativeMemory(16, value_shape=2, encoder=encoder, **options)
    memory.store(torch.randn(count, 16), torch.randn(count, 2))
    return nn.Sequential(nn.Linear(16, 16), memory)


@pytest.fixture(params=["pinv", "consolidated", "nearest"])
def full(request, monkeypatch):
    """A model whose memory has a history."""
    monkeypatch.setattr(consolidation, "STEPS", 30)
    monkeypatch.setattr(consolidation, "REFIT_STEPS", 30)
    made = model(request.param.replace("consolidated", "pinv"), 12)
    made[1].forget([0, 1, 2, 3, 4, 7])
    assert request.param != "consolidated" or made[1].consolidate(progress=False)
    return made.eval()


def same_memory(first, second):
    radii = first.certify().radius, second.certify().radius
    return same_state(snapshot(first), snapshot(second)) and torch.equal(*radii)


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("capacity", [None, 5])
def test_an_average_keeps_a_true_memory_and_one_line_updates_it(encoder, use_buffers, capacity):
    live = model(encoder, 5, capacity=capacity)
    live[1](live[1].keys)
    average = AveragedModel(live, multi_avg_fn=get_ema_multi_avg_fn(0.5), use_buffers=use_buffers)
    before = snapshot(live[1])
    for _ in range(3):
        live[1].store(torch.randn(16), torch.randn(2))
        average.update_parameters(live)
    assert same_state(snapshot(average.module[1]), before)
    assert is_true(average.module[1])
    average.module[1].load_state_dict(live[1].state_dict())
    assert same_memory(average.module[1], live[1])


def test_an_average_leaves_the_buffers_of_ones_own_encoder_alone():
    live = model(LeastSquares(), 3)
    average = AveragedModel(live, use_buffers=True)
    for _ in range(2):
        live[1].store(torch.randn(16), torch.randn(2))
        average.update_parameters(live)
    memory = average.module[1].double()
    assert memory.encoder.weight.dtype == torch.float64
    assert torch.equal(memory(memory.keys), live[1].values[:3].double())
    assert "1.encoder.weight" in live.state_dict()


def test_a_blend_of_state_dicts_gives_a_memory_of_the_blended_rows(full):
    other = model(full[1]._state.encoder_name, 6)
    other[1].consolidate(progress=False)
    state, theirs = full.state_dict(), other.state_dict()
    for name, entry in state.items():
        if entry.is_floating_point() and entry.shape == theirs[name].shape:
            entry.lerp_(theirs[name], 0.9)
    assert not torch.equal(full[1].keys, state["1.keys"])
    full.load_state_dict(state)
    memory = full[1]
    assert torch.equal(memory(state["1.keys"]), state["1.values"])
    radius = memory.certify().radius
    assert (radius > 0).all()
    assert (radius < memory.find_failure().radius).all()


def test_a_trained_map_for_other_keys_is_not_trusted(full):
    state = full.state_dict()
    full.load_state_dict(state | {"1.keys": state["1.keys"].flip(0)})
    assert torch.equal(full[1](state["1.keys"].flip(0)), state["1.values"])


def test_there_is_nothing_for_a_tool_to_write_into(full):
    assert list(full.buffers()) == []
    before = snapshot(full[1])
    for tensor in (*full[1].state_dict(keep_vars=True).values(), full[1].ids, full[1].header):
        tensor.zero_()
    with pytest.raises(AttributeError, match="load_state_dict"):
        full[1].keys = torch.zeros(6, 16)
    assert same_state(snapshot(full[1]), before)


def test_writing_into_the_encoders_keys_leaves_no_stale_cache(encoder):
    memory = filled(torch.randn(6, 16), encoder=encoder)
    memory.certify()
    memory.encoder.keys[0] = wanted = memory.keys[1] + 0.3 * torch.randn(16)
    assert torch.equal(memory.keys[0], wanted)
    assert is_true(memory)
    assert memory.store(wanted) == 0


def test_ids_that_were_read_survive_an_eviction(encoder):
    memory = filled(torch.randn(9, 16), encoder=encoder, capacity=6)
    memory.store(torch.randn(16))
    ids = memory.ids
    memory.store(torch.randn(16))
    assert ids.tolist() == [4, 5, 6, 7, 8, 9]


def test_an_entry_that_is_missing_is_reported_and_nothing_is_loaded(full):
    target = model(full[1]._state.encoder_name, 3)
    before, state = snapshot(target[1]), full.state_dict()
    for name in (name for name in state if name.startswith("1.")):
        partial = {other: state[other] for other in state if other != name}
        assert target.load_state_dict(partial, strict=False) == ([name], [])
        with pytest.raises(RuntimeError, match=f'Missing.*"{name}"'):
            target.load_state_dict(partial)
        alone = target.load_state_dict({name: state[name]}, strict=False)
        assert {*alone.missing_keys, name} == set(state)
        assert same_state(snapshot(target[1]), before)
    assert target.load_state_dict(state | {"1.odd": torch.ones(1)}, strict=False) == ([], ["1.odd"])
    assert same_memory(target[1], full[1])


def test_a_cast_says_what_it_rounded():
    memory = filled(torch.eye(1000), torch.arange(1000), value_shape=(), encoder="nearest")
    state, said = memory.state_dict(), "494 of 1,000 entries by up to 2 in the stored values"
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        memory.half().double().float()
        with pytest.raises(UserWarning):
            memory.bfloat16()
    assert same_state(snapshot(memory), state)
    assert (torch.arange(1000).bfloat16().long() != torch.arange(1000)).sum() == 494
    with pytest.warns(UserWarning, match=said):
        nn.Sequential(memory).to(torch.bfloat16)
    with pytest.warns(UserWarning, match=said):
        memory.load_state_dict(state)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tool",
    [
        lambda model: model.type(torch.float64),
        lambda model: model.type("torch.DoubleTensor"),
        lambda model: model.to_empty(device="cpu"),
        lambda model: model.share_memory(),
        lambda model: model.to(memory_format=torch.channels_last),
        lambda model: model[1].encoder.half(),
    ],
)
def test_conversions_leave_the_ids_and_the_answers(full, tool):
    memory = full[1]
    ids, keys, values = memory.ids, memory.keys, memory.values
    tool(full)
    result = memory.recall(noisy(keys, 0.01))
    assert result.index.dtype == memory.ids.dtype == torch.long
    assert torch.equal(result.index, ids)
    assert torch.equal(result.value.float(), values)
    assert memory.store(torch.randn(16), torch.randn(2)) == 12


def test_a_model_built_on_the_meta_device_loads_both_ways(full):
    with torch.device("meta"):
        first, second = (
            nn.Sequential(
                nn.Linear(16, 16),
                AssociativeMemory(16, value_shape=2, encoder=full[1]._state.encoder_name),
            )
            for _ in range(2)
        )
    with pytest.raises(ValueError, match="to_empty"):
        first[1].store(torch.randn(16), torch.randn(2))
    first.load_state_dict(full.state_dict(), assign=True)
    assert len(second.to_empty(device="cpu")[1]) == 0
    second.load_state_dict(full.state_dict())
    gone = copy.deepcopy(full).to("meta")
    with pytest.raises(ValueError, match="meta device"):
        gone[1](torch.randn(16))
    assert len(gone.to_empty(device="cpu")[1]) == 0
    gone.load_state_dict(full.state_dict())
    assert all(same_memory(one[1], full[1]) for one in (first, second, gone))


class Config(transformers.PreTrainedConfig):
    model_type = "remembering"


class Remembering(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.front = nn.Linear(16, 16)
        if config.encoder_name:
            self.memory, self.other = (
                AssociativeMemory(16, value_shape=2, encoder=config.encoder_name) for _ in range(2)
            )
            self.alias = nn.Sequential(self.memory)
        self.post_init()


def test_transformers_saves_and_loads_it_whole(full, tmp_path):
    saved = Remembering(Config(encoder_name=full[1]._state.encoder_name))
    saved.memory.load_state_dict(full[1].state_dict())
    saved.save_pretrained(tmp_path)
    loaded, report = Remembering.from_pretrained(tmp_path, output_loading_info=True)
    assert not any(report.values())
    assert same_memory(loaded.memory, full[1])
    assert list(loaded.buffers()) == []
    assert loaded.memory.store(torch.randn(16), torch.randn(2)) == 12
    assert loaded.other.store(torch.randn(16), torch.randn(2)) == 0


def test_transformers_adds_an_empty_memory_to_a_model_saved_without_one(encoder, tmp_path):
    Remembering(Config(encoder_name="")).save_pretrained(tmp_path)
    memory = Remembering.from_pretrained(tmp_path, encoder_name=encoder).memory
    assert memory.store(torch.eye(16)[:3], torch.rand(3, 2)).tolist() == [0, 1, 2]
    assert is_true(memory)


def test_modules_that_share_a_memory_save_with_safetensors(full, tmp_path):
    def sharing(one):
        return nn.ModuleList([one, nn.Sequential(one[1])])

    fresh = sharing(model(full[1]._state.encoder_name))
    save_model(sharing(full), tmp_path / "model")
    load_model(fresh, tmp_path / "model")
    assert same_memory(fresh[1][0], full[1])


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_loads_with_the_planner(full, tmp_path):
    dcp.save({"model": get_model_state_dict(full)}, checkpoint_id=tmp_path)
    for count in (0, 9):
        fresh = model(full[1]._state.encoder_name, count)
        state = {"model": get_model_state_dict(fresh)}
        dcp.load(state, checkpoint_id=tmp_path, planner=LoadPlanner())
        set_model_state_dict(fresh, state["model"])
        assert same_memory(fresh[1], full[1])


def test_functional_call_answers_from_the_state_that_it_is_given(full):
    other, cues = model(full[1]._state.encoder_name, 3).eval(), torch.randn(40, 16)
    before, state = snapshot(other[1]), full.state_dict()
    for host in (full, other, copy.deepcopy(other).to("meta")):
        assert torch.equal(functional_call(host, state, cues), full(cues))
    doubled = functional_call(full, {"1.values": 2 * full[1].values}, cues)
    assert torch.equal(doubled, 2 * full(cues))
    assert same_state(snapshot(other[1]), before)
    assert same_state(state, full.state_dict())

    def loss(weight):
        return functional_call(other.train(), state | {"0.weight": weight}, cues).sum()

    expected = torch.autograd.grad(full.train()(cues).sum(), full[0].weight)[0]
    torch.testing.assert_close(torch.func.grad(loss)(state["0.weight"]), expected)


def test_a_store_that_functional_call_would_lose_is_refused(full):
    full.register_forward_pre_hook(lambda module, inputs: module[1].store(*inputs, [0, 0]))
    with pytest.raises(ValueError, match="Pass only parameters"):
        functional_call(full, full.state_dict(), torch.randn(16))
    assert len(full[1]) == 6


def test_the_state_dict_is_on_one_device(encoder, device):
    state = filled(torch.randn(3, 16), encoder=encoder, device=device).state_dict()
    assert {entry.device.type for entry in state.values()} == {device.type}


def test_replicas_and_shallow_copies_are_the_same_memory(encoder):
    memory = filled(torch.randn(3, 16), encoder=encoder)
    for replica in (memory._replicate_for_data_parallel(), copy.copy(memory)):
        replica(memory.keys)
        memory.store(torch.randn(16))
        replica.store(torch.randn(16))
        assert torch.equal(replica(memory.keys), memory.keys)
    assert len(memory) == 7
    assert is_true(memory)
