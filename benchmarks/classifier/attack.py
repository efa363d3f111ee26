"""Certified radii, and the check of them against foolbox's attack, which shares no code with us."""

from typing import NamedTuple

import foolbox
import torch
from torch import Tensor, nn

from torch_tln import AssociativeMemory

Bounds = tuple[float, float] | None
#: foolbox needs bounds. No noise that it tries can take a pixel to these.
FAR = (-100.0, 100.0)
STEPS = 60
METHOD = f"foolbox's DDN attack with {STEPS} steps"


class Radii(NamedTuple):
    """The `proved` radius of each image, and the `attacked` one of the first images.

    The second is the length of the shortest harmful noise that was found, or infinity. Both are -1
    for an image that is misclassified without noise.
    """

    proved: Tensor
    attacked: Tensor


class NearestKey(nn.Module):
    """Minus the distance to each class's nearest key, in plain PyTorch."""

    def __init__(self, keys: Tensor, labels: Tensor) -> None:
        super().__init__()
        self.keys, self.labels, self.classes = keys, labels, int(labels.max()) + 1
        self.square = keys.square().sum(1)

    def forward(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            far = self.square - 2 * x @ self.keys.T
            groups = ((self.labels == label).nonzero()[:, 0] for label in range(self.classes))
            nearest = torch.stack([rows[far[:, rows].argmin(1)] for rows in groups], 1)
        # A steep softmax aims the attack at the nearest rival instead of at all of them.
        return -10 * (x[:, None] - self.keys[nearest]).norm(dim=2)


def radii(memory: AssociativeMemory, x: Tensor, y: Tensor, bounds: Bounds, count: int) -> Radii:
    """Certify the flat images `x`, and attack the first `count`. A broken proof is an error."""
    proof = memory.certify(x, keep="label", bounds=bounds)
    proved = proof.radius.masked_fill(memory.classify(x) != y, -1)
    batches = zip(x[:count].split(250), y[:count].split(250), strict=True)
    attacked = torch.cat([shortest_harm(memory, *batch, bounds) for batch in batches])
    if (fallen := attacked < proved[:count]).any():
        raise AssertionError(f"The attack broke the certificates of {fallen.nonzero().tolist()}.")
    return Radii(proved, attacked)


def shortest_harm(memory: AssociativeMemory, x: Tensor, y: Tensor, bounds: Bounds) -> Tensor:
    """The length of the attack's noise, where the memory itself confirms that it does harm."""
    model = NearestKey(memory.keys, torch.as_tensor(memory.labels)).eval()
    target = foolbox.PyTorchModel(model, bounds or FAR, device=x.device)
    noisy = foolbox.attacks.DDNAttack(steps=STEPS, init_epsilon=2).run(target, x, y)
    noisy = noisy.clamp(*(bounds or FAR))
    length = (noisy.double() - x.double()).norm(dim=1)
    length = length.masked_fill(memory.classify(noisy) == y, torch.inf)
    return length.masked_fill(memory.classify(x) != y, -1)
