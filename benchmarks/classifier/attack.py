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


def radii(
    memory: AssociativeMemory,
    x: Tensor,
    y: Tensor,
    bounds: Bounds,
    count: int,
    through: nn.Module | None = None,
) -> Radii:
    """Certify the inputs `x`, and attack the first `count`. A broken proof is an error."""
    features = nn.Identity() if through is None else through
    nearest = NearestKey(memory.keys, torch.as_tensor(memory.labels))
    model = nn.Sequential(features, nearest).eval()
    target = foolbox.PyTorchModel(model, bounds or FAR, device=x.device)
    search = foolbox.attacks.DDNAttack(steps=STEPS, init_epsilon=2 if through is None else 1)

    @torch.no_grad()
    def is_right(inputs: Tensor) -> Tensor:
        labels = torch.cat([memory.classify(features(some)) for some in inputs.split(500)])
        return labels == y[: len(inputs)]

    right, proof = is_right(x), memory.certify(x, keep="label", bounds=bounds, through=through)
    batches = zip(x[:count].split(250), y[:count].split(250), strict=True)
    noisy = torch.cat([search.run(target, *batch) for batch in batches]).clamp(*(bounds or FAR))
    # The attack's noise counts where the memory itself confirms that it does harm.
    length = (noisy.double() - x[:count]).flatten(1).norm(dim=1).where(~is_right(noisy), torch.inf)
    proved, attacked = proof.radius.where(right, -1), length.where(right[:count], -1)
    if (fallen := attacked < proved[:count]).any():
        raise AssertionError(f"The attack broke the certificates of {fallen.nonzero().tolist()}.")
    return Radii(proved, attacked)
