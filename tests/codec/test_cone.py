import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import normalize

from tests.support import (
    any_parameters,
    dense_attractor,
    distances,
    filled,
    limits,
    noisy,
    same_state,
    seeds,
    snapshot,
)
from torch_tln import AssociativeMemory, ClosedLoop, FragileMemoryWarning, nn
from torch_tln.codec import cone, consolidation


def trained(keys, **options):
    return filled(keys, encoder="cone", **options)


def shares(memory):
    return memory.certify().radius / limits(memory.keys)


def recalls_its_keys(memory):
    return torch.equal(memory.recall(memory.keys).index, memory.ids) and shares(memory).min() > 0


@pytest.fixture
def _short(monkeypatch):
    monkeypatch.setattr(consolidation, "CONE_STEPS", 30)


@pytest.fixture
def steps(monkeypatch):
    """The number of steps in each training so far."""
    counts, train = [], consolidation.train

    def counted(goal, count, *options):
        counts.append(count)
        return train(goal, count, *options)

    monkeypatch.setattr(consolidation, "train", counted)
    return counts


@pytest.fixture(scope="module")
def fifty(images):
    """Its chain has a mode on which the weights are nearly singular. Copy it before a change."""
    return trained(images[:50])


class TestRadii:
    @pytest.mark.parametrize("count", [6, 25, 100])
    def test_digits_come_near_their_limit(self, images, count):
        share = shares(trained(images[:count]))
        assert share.median() >= 0.85
        assert share.min() >= 0.65
        radius = share * limits(images[:count])
        assert (
            (radius[:, None] + radius).triu(1) <= distances(images[:count], images[:count])
        ).all()

    def test_more_patterns_than_entries_are_held_and_take_masks(self):
        keys = torch.randint(2, (200, 64)).float()
        memory = trained(keys)
        assert shares(memory).median() >= 0.75
        assert recalls_its_keys(memory)
        half = torch.rand(200, 64).argsort(1) < 32
        assert torch.equal(memory(keys, mask=half), keys)

    def test_stores_go_on_from_the_present_map(self, images, fifty, steps):
        memory = copy.deepcopy(fifty)
        for digit in images[50:75]:
            memory.store(digit)
        assert len(steps) == 25
        assert max(steps) <= consolidation.CONE_STEPS / 15
        assert shares(memory).median() >= 0.8
        assert shares(memory).min() >= 0.6
        assert memory.consolidate(progress=False)
        assert shares(memory).median() >= 0.85

    def test_a_near_copy_of_a_stored_pattern_is_told_apart(self, images):
        memory = trained(images[:12])
        memory.store(noisy(images[4:5], 1e-3))
        assert recalls_its_keys(memory)
        assert shares(memory).min() >= 0.4

    @pytest.mark.usefixtures("_short")
    @pytest.mark.parametrize("kind", ["scales", "sphere", "weak mode", "cube", "opposites"])
    def test_awkward_patterns_are_held(self, kind):
        keys = {
            "scales": torch.randn(10, 30) * torch.logspace(-2, 2, 10)[torch.randperm(10), None],
            "sphere": normalize(torch.randn(30, 3)),
            "weak mode": normalize(torch.randn(50, 4)),
            "cube": torch.cartesian_prod(*[torch.tensor([0.0, 1])] * 4),
            "opposites": torch.cat([torch.eye(4), -torch.eye(4)]),
        }[kind]
        memory = trained(keys)
        assert shares(memory).min() > 0.05
        assert torch.equal(dense_attractor(memory.encoder(keys), horizon=40.0), memory.ids)

    def test_any_chain_with_a_cone_will_do(self, monkeypatch):
        monkeypatch.setattr(consolidation, "CONE_STEPS", 30)

        @settings(max_examples=12)
        @given(
            any_parameters.filter(lambda p: p["delta"] > 2.02 * (1 - p["epsilon"])),
            st.integers(2, 9),
            st.integers(-12, 12),
            seeds,
        )
        def check(parameters, count, power, seed):
            torch.manual_seed(seed)
            keys = torch.randn(count, 12) * 10.0**power
            memory = trained(keys, **parameters)
            assert shares(memory).min() > 0.3
            cues = keys + 0.99 * memory.certify().radius[:, None] * normalize(
                torch.randn(count, 12)
            )
            assert torch.equal(memory.recall(cues).index, memory.ids)

        check()


class TestClearCuesRecallTheNearestPattern:
    @pytest.mark.parametrize(("count", "size"), [(3, 1.0), (6, 300.0), (20, 1.0)])
    def test_faint_and_mixed_cues(self, count, size):
        keys = size * torch.eye(count)
        memory = trained(keys)
        for scale in (0.1, 0.4, 5):
            assert torch.equal(memory.recall(scale * keys).index, memory.ids)
        first, second = (keys == 0).nonzero().T
        assert torch.equal(memory.recall(0.6 * keys[first] + 0.5 * keys[second]).index, first)

    @pytest.mark.parametrize("seed", range(4))
    def test_one_wrong_bit_of_ten(self, seed):
        torch.manual_seed(seed)
        bits = torch.randint(2, (3 + seed % 2, 10))
        keys, cues = bits.float(), (bits[:, None] ^ torch.eye(10).long()).flatten(0, 1).float()
        memory = trained(keys[: 2 + seed])
        for key in keys[2 + seed :]:
            memory.store(key)
        nearest = distances(cues, keys).topk(2, largest=False)
        clear = nearest.values[:, 0] < nearest.values[:, 1]
        assert clear.sum() >= 20
        assert torch.equal(memory.recall(cues).index[clear], nearest.indices[clear, 0])

    @pytest.mark.parametrize("seed", range(2))
    def test_embeddings_of_paraphrases(self, seed):
        """Unit keys in five topics, and cues at a cosine of 0.4 to 0.8 that lean to other keys."""
        torch.manual_seed(seed)
        topics = torch.randn(5, 384)[torch.randint(5, (20,))]
        keys = normalize(torch.randn(384) / 2 + 0.7 * topics + torch.randn(20, 384))
        truth = torch.arange(1000) % 20
        aside = normalize(torch.randn(1000, 384) + 2.5 * torch.randn(1000, 20) @ keys)
        aside = normalize(aside - (aside * keys[truth]).sum(1, True) * keys[truth])
        cosine = 0.4 + 0.4 * torch.rand(1000, 1)
        cues = cosine * keys[truth] + (1 - cosine**2).sqrt() * aside
        best = (distances(cues, keys).argmin(1) == truth).float().mean()
        assert 0.85 < best < 1
        assert (trained(keys).recall(cues).index == truth).float().mean() >= best - 0.04


class TestTargets:
    def test_they_are_real_states(self, fifty, images):
        cues = noisy(images[:50], 1.0)
        index = fifty.recall(cues).index
        assert torch.linalg.eigvalsh(fifty.network.weight).abs().min() < 0.01
        assert torch.equal(dense_attractor(fifty.encoder(cues), horizon=20.0), index)
        assert torch.equal(fifty.recall(cues, solver="dopri5").index, index)
        end = fifty.trajectory(cues[:5], [0, 30.0])[-1]
        torch.testing.assert_close(end, fifty.network.attractors(index[:5]), atol=0.01, rtol=0)

    @pytest.mark.usefixtures("_short")
    def test_the_closed_loop_reaches_them(self, images):
        memory = trained(images[:5])
        loop = ClosedLoop(memory, progress=False)
        assert loop.learn(images[5]).index == 5
        assert torch.equal(loop.infer(noisy(images[:6], 0.3)).index, memory.ids)


@pytest.mark.usefixtures("_short")
class TestChanges:
    def test_it_grows_from_nothing_and_shrinks_to_nothing(self, images, tmp_path):
        memory = AssociativeMemory(784, encoder="cone")
        memory.store(torch.zeros(784))
        assert memory.certify().radius.tolist() == [math.inf]
        assert memory.recall(images[:3], solver="dopri5").index.tolist() == [0, 0, 0]
        assert not memory.consolidate()
        for digit in images[:3]:
            memory.store(digit)
            assert shares(memory).min() > 0.6
        for gone in range(4):
            assert recalls_its_keys(memory) if gone < 3 else memory.recall(images[9]).index == 3
            memory.forget(gone)
            memory.save(tmp_path / "m")
            memory = AssociativeMemory.load(tmp_path / "m")
        assert memory.store(images[:2]).tolist() == [4, 5]
        assert recalls_its_keys(memory)

    @pytest.mark.parametrize("how", ["forget", "evict"])
    def test_a_pattern_that_is_gone_leaves_no_trace(self, images, how):
        memory = trained(images[:5], capacity=7 if how == "evict" else None)
        for digit in images[5:8]:
            memory.store(digit)
        if how == "forget":
            memory.forget(0)
        fresh = trained(images[1:8]).state_dict()["encoder.trained"]
        assert torch.equal(memory.state_dict()["encoder.trained"], fresh)

    def test_it_is_deterministic_in_any_grad_mode(self, images):
        def history():
            memory = trained(images[:6])
            memory.store(images[6])
            return snapshot(memory)

        plain, state = history(), torch.get_rng_state()
        for context in (torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")):
            with context():
                assert same_state(history(), plain)
        assert torch.equal(torch.get_rng_state(), state)

    def test_a_loaded_memory_is_not_trained_and_goes_on_alike(self, images, fifty, tmp_path, steps):
        memory = copy.deepcopy(fifty)
        memory.save(tmp_path / "m")
        loaded = AssociativeMemory.load(tmp_path / "m")
        assert not steps
        assert torch.equal(loaded.certify().radius, memory.certify().radius)
        for one in (memory, loaded):
            one.store(images[50])
        assert same_state(snapshot(loaded), snapshot(memory))

    def test_a_saved_map_that_fails_its_keys_is_trained_again(self, images):
        memory = trained(images[:6])
        before = snapshot(memory)
        memory.load_state_dict(before | {"encoder.trained": before["encoder.trained"].flip(0)})
        assert same_state(snapshot(memory), before)

    @pytest.mark.filterwarnings("ignore:Casting the memory")
    @pytest.mark.parametrize("dtype", [torch.float64, torch.float16, torch.bfloat16])
    def test_a_cast_keeps_the_map(self, images, fifty, dtype, steps):
        memory = copy.deepcopy(fifty).to(dtype)
        assert not steps
        assert shares(memory).min() > 0.75
        memory.store(images[50])
        assert recalls_its_keys(memory)

    def test_an_interruption_changes_nothing(self, images, monkeypatch):
        memory = trained(images[:6])
        before = snapshot(memory)
        monkeypatch.setattr(torch.optim.Adam, "step", lambda self: exec("raise KeyboardInterrupt"))
        for call in (lambda: memory.store(images[6]), lambda: memory.forget(0), memory.consolidate):
            with pytest.raises(KeyboardInterrupt):
                call()
            assert same_state(snapshot(memory), before)

    def test_consolidate_keeps_a_better_map(self, fifty):
        memory = copy.deepcopy(fifty)
        assert not memory.consolidate(progress=False)
        assert same_state(snapshot(memory), snapshot(fifty))

    def test_only_a_long_training_shows_a_bar(self, images, monkeypatch, capsys):
        monkeypatch.setattr(cone, "PROGRESS_DELAY", 1e3)
        memory = trained(images[:4])
        monkeypatch.setattr(cone, "PROGRESS_DELAY", 0)
        memory.consolidate(progress=False)
        assert not capsys.readouterr().err
        memory.store(images[4])
        assert "training" in capsys.readouterr().err


@pytest.mark.usefixtures("_short")
class TestRefusals:
    @pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
    @pytest.mark.parametrize("weights", [(0.5, 0.5, 0), (0.9, 0, 0.1), (0.2, 0.3, 0.5)])
    def test_a_mixture_is_refused_without_training(self, images, weights, dtype, steps):
        memory = trained(images[:3].to(dtype), dtype=dtype)
        before, mixture = snapshot(memory), torch.tensor(weights) @ memory.keys.float()
        with pytest.raises(ValueError, match=r'after 4 others is a mixture.*encoder="nearest"'):
            memory.store(torch.stack([images[3], mixture]).to(dtype))
        assert len(steps) == 1
        assert same_state(snapshot(memory), before)

    def test_a_pattern_that_would_make_an_old_one_a_mixture_is_refused(self, images):
        memory = trained(images[:2])
        with pytest.raises(ValueError, match="after 1 others is a mixture"):
            memory.store(2 * images[1] - images[0])
        assert memory.store(2 * images[1]) == 2
        assert recalls_its_keys(memory)

    def test_patterns_that_round_off_would_confuse_are_refused(self, images):
        memory = trained(images[:3])
        before = snapshot(memory)
        for sigma, message in (1e-8, "so close"), (3e-6, "no basin"):
            with pytest.raises(ValueError, match=f'{message}.*encoder="nearest"'):
                memory.store(noisy(images[:1], sigma))
        assert same_state(snapshot(memory), before)

    def test_a_cast_that_merges_patterns_is_refused(self):
        memory = trained(torch.tensor([[1, 0], [1.001, 0], [0, 1]]))
        with pytest.warns(UserWarning, match="rounded"), pytest.raises(ValueError, match="close"):
            memory.bfloat16()
        assert recalls_its_keys(memory)

    def test_a_thin_basin_is_reported(self):
        memory = AssociativeMemory(2, encoder="cone")
        with pytest.warns(FragileMemoryWarning, match="nearest"):
            memory.store([[0, 0], [0, -3], [-1, -0.002], [1, -0.002], [2, -0.008], [-2, -0.008]])
        assert recalls_its_keys(memory)

    def test_its_limits_are_refused_at_once(self, steps):
        with pytest.raises(ValueError, match=r"limited to 2000 patterns.*nearest"):
            trained(torch.randn(2001, 20))
        with pytest.raises(ValueError, match=r"mixture.*nearest"):
            trained(torch.randn(1000, 3))
        with pytest.raises(ValueError, match=r"delta > 2 \(1 - epsilon\).*nearest"):
            AssociativeMemory(3, encoder="cone", epsilon=0.25, delta=0.5)
        with pytest.raises(ValueError, match="encoder"):
            nn.MemoryAttention(encoder="cone")
        assert not steps
