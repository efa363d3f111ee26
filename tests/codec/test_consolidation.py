import pytest
import torch

from tests.support import dense_attractor, filled, limits, noisy, same_state, snapshot
from torch_tln import AssociativeMemory
from torch_tln.codec import consolidation


def consolidated(keys, **options):
    memory = filled(keys, **options)
    assert memory.consolidate(progress=False)
    return memory


@pytest.mark.parametrize(("count", "median"), [(6, 0.7), (25, 0.6), (100, 0.6)])
def test_the_radii_come_near_their_limit(images, count, median):
    share = consolidated(images[:count]).certify().radius / limits(images[:count])
    assert share.median() >= median
    assert 0.35 <= share.min() <= share.max() <= 1


def test_faint_cues_recall_their_own_pattern():
    assert consolidated(torch.eye(20)).recall(0.4 * torch.eye(20)).index.tolist() == list(range(20))


@pytest.mark.usefixtures("_brief_consolidation")
class TestAfterwards:
    def test_it_is_deterministic_and_ignores_grad_mode_and_scale(self, images):
        plain, state = consolidated(images[:10]), torch.get_rng_state()
        for context in (torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")):
            with context():
                assert same_state(snapshot(consolidated(images[:10])), snapshot(plain))
        assert torch.equal(torch.get_rng_state(), state)
        scaled = consolidated(images[:10] * 1e-6).certify().radius * 1e6
        torch.testing.assert_close(scaled, plain.certify().radius, rtol=0.05, atol=0)

    def test_the_targets_are_real_states_even_where_the_weight_is_nearly_singular(self, images):
        memory, cues = consolidated(images[:50]), noisy(images[:50], 0.6)
        assert torch.linalg.eigvalsh(memory.network.weight).abs().min() < 0.01
        reference = dense_attractor(memory.encoder(cues), horizon=20.0)
        assert torch.equal(memory.recall(cues).index, reference)

    def test_store_forget_save_and_cast_keep_the_radii_wide(self, images, tmp_path):
        memory = consolidated(images[:20], capacity=21)
        memory.store(images[20:23])
        memory.forget([7, 22])
        memory.save(tmp_path / "m")
        loaded = AssociativeMemory.load(tmp_path / "m")
        assert torch.equal(loaded.certify().radius, memory.certify().radius)
        for one in (loaded, memory.half()):
            assert torch.equal(one.recall(one.keys).index, one.ids)
            assert (one.certify().radius / limits(one.keys)).min() > 0.4

    def test_a_forgotten_pattern_leaves_no_trace_in_the_weights(self, images):
        first, second = (consolidated(images[[0, 1, 2, other]]) for other in (3, 4))
        first.forget(3)
        second.forget(3)
        assert same_state(snapshot(first), snapshot(second))

    def test_an_interruption_leaves_the_old_encoder(self, images, monkeypatch):
        plain, trained = filled(images[:6]), consolidated(images[:6])
        before = snapshot(plain), snapshot(trained)
        with monkeypatch.context() as patch:
            patch.setattr(
                torch.optim.Adam, "step", lambda self: (_ for _ in ()).throw(KeyboardInterrupt)
            )
            for call in (plain.consolidate, lambda: trained.store(images[6])):
                with pytest.raises(KeyboardInterrupt):
                    call()
        assert same_state(snapshot(plain), before[0])
        assert same_state(snapshot(trained), before[1])
        assert trained.store(images[7]) == 6
        assert torch.equal(trained(trained.keys), trained.keys)

    def test_a_worse_result_is_discarded(self, images, monkeypatch):
        memory = consolidated(images[:10])
        before = snapshot(memory)
        monkeypatch.setattr(consolidation, "STEPS", 1)
        assert not memory.consolidate(progress=False)
        assert same_state(snapshot(memory), before)


def test_there_is_nothing_to_gain_for_one_pattern_or_the_nearest_encoder(images):
    assert not filled(images[:1]).consolidate()
    assert not filled(images[:5], encoder="nearest").consolidate()


def test_its_limits_are_refused_at_once(images, monkeypatch):
    with pytest.raises(ValueError, match="polytope"):
        filled(images[:3], epsilon=0.3).consolidate()
    monkeypatch.setattr(consolidation, "MAX_PATTERNS", 4)
    with pytest.raises(ValueError, match=r"limited to 4 patterns.*nearest"):
        filled(images[:5]).consolidate()
