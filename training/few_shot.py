"""One-shot classification through `MemoryAttention`, beside the same model with attention."""

import copy

import torch
from torch import Tensor, nn

from torch_tln.nn import MemoryAttention
from training.features import Features
from training.run import Run


class FewShot(Run):
    """Two CNNs with equal first weights see the same episodes; only the read-out differs."""

    def __init__(
        self, dim: int = 64, encoder: str = "nearest", gradient: str = "horizon", lr: float = 2e-3
    ) -> None:
        super().__init__()
        self.save_hyperparameters()
        features = Features(dim)
        self.features = nn.ModuleDict({"memory": features, "attention": copy.deepcopy(features)})
        self.memory, self.lr = MemoryAttention(encoder=encoder, gradient=gradient), lr

    def forward(self, episodes: Tensor, name: str = "memory") -> Tensor:
        """Each query's share of each class: [B, queries × ways, ways]."""
        features = self.features[name](episodes)
        keys, cues = features[:, 0], features[:, 1:].flatten(1, 2)
        labels = torch.eye(keys.shape[1], device=self.device).expand(len(keys), -1, -1)
        read = self.memory if name == "memory" else nn.functional.scaled_dot_product_attention
        return read(cues, keys, labels)

    def training_step(self, episodes: Tensor) -> Tensor:
        losses = {}
        for name in self.features:
            shares, labels = self._answers(episodes, name)
            losses[f"{name}_loss"] = nn.functional.nll_loss((shares + 1e-4).log(), labels)
        self.log_dict(losses)
        return torch.stack(list(losses.values())).sum()

    def validation_step(self, episodes: Tensor) -> None:
        for name in self.features:
            shares, labels = self._answers(episodes, name)
            right = (shares.argmax(1) == labels) & shares.any(1)
            self.log(f"{name}_accuracy", right.float().mean(), prog_bar=True, sync_dist=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.lr)

    def _answers(self, episodes: Tensor, name: str) -> tuple[Tensor, Tensor]:
        shares = self(episodes, name).flatten(0, 1)
        return shares, torch.arange(len(shares), device=self.device) % shares.shape[1]
