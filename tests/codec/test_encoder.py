import pytest
import torch

from tests.support import filled, noisy, same_state, snapshot
from torch_tln import AssociativeMemory, Encoder


class Cosine(Encoder):
    def forward(self, cues):
        return self.network.attractors((cues @ (self.keys.T / self.keys.norm(dim=1))).argmax(1))


class LeastSquares(Encoder):
    def fit(self, kept):
        if len(self.keys) > 8:
            raise ValueError("too many")
        self.register_buffer("weight", torch.linalg.pinv(self.keys) @ self.network.attractors())

    def forward(self, cues):
        return cues @ self.weight

    def affine(self):
        return self.weight.double(), self.weight.new_zeros(self.network.n).double()


@pytest.mark.parametrize("kind", [Cosine, LeastSquares])
def test_an_encoder_of_ones_own_gets_every_feature(images, kind, tmp_path):
    memory = filled(images[:6], encoder=kind())
    memory.forget(0)
    memory.save(tmp_path / "m")
    with pytest.raises(ValueError, match=f"{kind.__name__}; pass one"):
        AssociativeMemory.load(tmp_path / "m")
    memory = AssociativeMemory.load(tmp_path / "m", encoder=kind())
    assert torch.equal(memory(noisy(images[1:6], 0.2)), images[1:6])
    assert torch.equal(memory(images[1:6], mask=torch.arange(784) < 392), images[1:6])
    assert memory.find_failure().radius.isfinite().all()


def test_an_affine_one_is_certified_and_another_is_told_what_it_lacks(images):
    radius = filled(images[:6], encoder=LeastSquares()).certify().radius
    torch.testing.assert_close(radius, filled(images[:6]).certify().radius, rtol=1e-3, atol=0)
    with pytest.raises(ValueError, match="affine"):
        filled(images[:6], encoder=Cosine()).certify()


def test_its_refusal_undoes_the_store(images):
    memory = filled(images[:6], encoder=LeastSquares())
    before = snapshot(memory)
    with pytest.raises(ValueError, match="too many"):
        memory.store(images[6:9])
    assert same_state(snapshot(memory), before)


def test_one_encoder_serves_one_memory():
    shared = AssociativeMemory(3).encoder
    with pytest.raises(ValueError, match="already serves"):
        AssociativeMemory(3, encoder=shared)
