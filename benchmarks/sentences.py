"""Sentence embeddings, for the measurements and the example on text."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

MODEL = "sentence-transformers/all-MiniLM-L6-v2"


def embedder(name: str = MODEL) -> Callable[[Sequence[str]], Tensor]:
    """A function that gives each sentence the mean of its token embeddings, at length one."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name)

    @torch.no_grad()
    def embed(sentences: Sequence[str]) -> Tensor:
        # Sentences of like length share a batch, which saves most of the padding.
        order = torch.tensor([len(sentence) for sentence in sentences]).argsort()
        sums = []
        for rows in order.split(64):
            tokens = tokenizer([sentences[i] for i in rows], padding=True, return_tensors="pt")
            hidden = model(**tokens).last_hidden_state
            sums.append((hidden * tokens.attention_mask[..., None]).sum(1))
        return normalize(torch.cat(sums))[order.argsort()]

    return embed
