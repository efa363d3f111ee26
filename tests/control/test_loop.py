import pytest
import torch

from tests.support import filled, noisy, same_state, snapshot
from torch_tln import AssociativeMemory, ClosedLoop
from torch_tln.control import InferenceController, LearningController, Trigger

#: A quarter of the default pulse, to keep the tests quick.
SHORT = {"duration": 6, "tau_latch": 2.5, "tau_rise": 0.5, "tau_decay": 0.5}


def quick(memory, **options):
    return ClosedLoop(memory, trigger=Trigger(**SHORT), **options)


def test_learning_visits_each_attractor_and_builds_what_store_builds(images):
    loop = ClosedLoop(AssociativeMemory(784))
    trace = loop.learn(images[:6])
    assert same_state(snapshot(loop.memory), snapshot(filled(images[:6])))
    assert (trace.index.tolist(), trace.stored.all()) == (list(range(6)), True)
    assert torch.equal(trace.value, images[:6])
    assert trace.time.shape == trace.gate.shape == trace.state.shape[:1]
    # Each presentation has arrived by its last integrated step, before the final settling.
    arrived = trace.state[1:].view(6, -1, 7)[:, -2]
    torch.testing.assert_close(arrived, loop.memory.network.attractors(), atol=0.02, rtol=0)


@pytest.mark.parametrize("gain", ["algebraic", "dynamic"])
def test_infer_agrees_with_recall_from_any_attractor(images, gain):
    memory = filled(images[:6])
    loop = quick(memory, inference=InferenceController(gain=gain))
    cues = torch.cat([images[:6], noisy(images[:6], 0.6, 20)])
    # The dynamic gain is stiff, so it starts only from the two ends of the chain.
    for start in memory.network.attractors()[:: 1 if gain == "algebraic" else 5]:
        loop.state = start
        trace = loop.infer(cues)
        agree = trace.index == memory.recall(cues).index
        assert agree[:6].all()
        assert agree[6:].float().mean() >= 0.99
        assert trace.miss[:6].max() < 0.01 < trace.miss.max() < 0.2
        assert torch.equal(loop.state, trace.state[-1, -1])


def test_a_look_alike_does_not_keep_the_state_where_it_is(images):
    keys = torch.stack([images[0], images[0] + 0.1 * images[1]])
    assert quick(filled(keys)).infer(keys).index.tolist() == [0, 1]


def test_a_familiar_pattern_does_not_trigger(images):
    loop = quick(filled(images[:3]))
    with pytest.warns(UserWarning, match=r"Patterns \[1\].*threshold"):
        trace = loop.learn(torch.stack([images[2], images[0] + 0.01]))
    assert (trace.stored.tolist(), trace.index.tolist()) == ([False, False], [2, 0])
    assert (trace.gate.max(), len(loop.memory)) == (0, 3)


def test_learning_resumes_after_inference_and_evicts_when_full(images, encoder):
    loop = quick(filled(images[:3], [0, 1, 2], value_shape=(), encoder=encoder, capacity=4))
    assert loop.infer(images[0]).value == 0
    assert loop.learn(images[3:5], [3, 4]).index.tolist() == [3, 4]
    assert loop.infer(images[1:5]).value.tolist() == [1, 2, 3, 4]


def test_the_papers_noise_needs_more_pulses_but_is_reproducible_and_overwrites_nothing(images):
    traces = []
    for _ in range(2):
        generator = torch.Generator().manual_seed(1)
        loop = quick(
            AssociativeMemory(784), learning=LearningController(noise_mean=0), generator=generator
        )
        traces.append(loop.learn(images[:5]))
        assert same_state(snapshot(loop.memory), snapshot(filled(images[:5])))
    assert traces[0].pulses.max() > 1
    assert torch.equal(traces[0].state, traces[1].state)


def test_a_transition_that_keeps_failing_stores_nothing(images):
    loop = quick(filled(images[:2]), learning=LearningController(strength=1e-3), max_pulses=2)
    with pytest.raises(RuntimeError, match=r"max_pulses=2.*strength"):
        loop.learn(images[2])
    assert len(loop.memory) == 2
    assert torch.equal(loop.state, loop.memory.network.attractors(1))


def test_a_bad_batch_is_refused_before_anything_is_learnt():
    loop = ClosedLoop(AssociativeMemory(3))
    with pytest.raises(ValueError, match="dependent"):
        loop.learn([[1, 0, 0], [0, 1, 0], [1, -1, 0]])
    assert len(loop.memory) == 0


def test_replay_gives_the_following_patterns_in_order(images):
    memory = filled(images[:6])
    memory.forget(3)
    loop = quick(memory)
    trace = loop.replay(noisy(images[1], 0.3), 3)
    assert trace.index.tolist() == [1, 2, 4, 5]
    assert torch.equal(trace.value, images[[1, 2, 4, 5]])
    with pytest.raises(ValueError, match="Only 1 patterns follow"):
        loop.replay(images[4], 2)


@pytest.mark.usefixtures("_brief_consolidation")
def test_it_works_on_a_consolidated_memory(images):
    memory = filled(images[:50])
    memory.consolidate(progress=False)
    loop = quick(memory)
    assert loop.learn(images[52]).stored
    assert torch.equal(loop.infer(memory.keys).index, memory.ids)


def test_shapes_follow_the_cues(images):
    loop = quick(filled(images[:4].view(4, 28, 28)))
    assert loop.infer(images[:4].view(2, 2, 28, 28)).state.shape[1:] == (2, 2, 5)
    assert loop.infer(images[0]).state.ndim == 2
    assert loop.infer(images[:0]).index.shape == loop.learn(images[:0]).index.shape == (0,)


def test_a_solve_that_is_too_stiff_names_the_parameters(images):
    solver = {"method": "bosh3", "options": {"max_num_steps": 50}}
    loop = quick(filled(images[:2]), inference=InferenceController(state_cost=1e12), solver=solver)
    with pytest.raises(RuntimeError, match=r"too stiff.*state_cost=1"):
        loop.infer(images[0])
