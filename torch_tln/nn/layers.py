"""Three ways to place an associative recall in a model."""

import torch
from torch import Tensor, nn

from torch_tln._inputs import positive_int
from torch_tln.memory import AssociativeMemory
from torch_tln.nn.association import Association

#: A pooling cue lies this far out, where its nearest member is one that stands out of the set.
#: From among the members, it would only ever pick a typical one.
REACH = 10.0


class MemoryAttention(nn.Module):
    """Stores `keys` for one call and recalls `cues` from them. It has no parameters.

    In evaluation each cue gets exactly one value. Unlike attention, it never averages several.

    Args:
        encoder: `"nearest"`, or `"pinv"` for linearly independent keys.
        gradient: What training does. `"horizon"` runs the network for a finite time and
            backpropagates through the solver; `"adjoint"` is the same with the adjoint method;
            `"straight-through"` gives evaluation's output, with the encoder's gradient.
        horizon: That time.
        sharpness: The spread of the nearest encoder's softmax logits, at any scale of the data.
    """

    def __init__(
        self,
        *,
        encoder: str = "nearest",
        gradient: str = "horizon",
        horizon: float = 1.0,
        sharpness: float = 2.0,
    ) -> None:
        super().__init__()
        self.association = Association(encoder, gradient, horizon, sharpness)

    def forward(
        self,
        cues: Tensor,
        keys: Tensor,
        values: Tensor | None = None,
        *,
        key_padding_mask: Tensor | None = None,
    ) -> Tensor:
        """Cues [B, L, d], keys [B, M, d] and values [B, M, v] (the keys by default): [B, L, v].

        `key_padding_mask` [B, M] is true for keys to ignore; a set with none left gives zeros.
        B may be any number of dimensions, such as [batch, heads].
        """
        values = keys if values is None else values
        _check(cues, keys, values, key_padding_mask)
        return self.association(cues, keys, values, key_padding_mask, self.training)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in vars(self.association).items())


class MemoryLayer(nn.Module):
    """`slots` learned keys and values: [..., dim] to [..., dim].

    The options are `MemoryAttention`'s. Straight-through is the default, because a model trained
    on mixtures of slots comes to rely on them and loses accuracy once the state settles.
    """

    def __init__(
        self,
        dim: int,
        slots: int,
        *,
        encoder: str = "nearest",
        gradient: str = "straight-through",
        horizon: float = 1.0,
        sharpness: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        shape = positive_int("slots", slots), positive_int("dim", dim)
        self.attention = MemoryAttention(
            encoder=encoder, gradient=gradient, horizon=horizon, sharpness=sharpness
        )
        self.keys = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.values = nn.Parameter(torch.empty_like(self.keys))
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Keys of equal length, so that no slot starts out nearest to every input."""
        self.keys.copy_(nn.functional.normalize(torch.randn_like(self.keys), dim=1))
        self.values.normal_()

    def forward(self, cues: Tensor) -> Tensor:
        if cues.ndim == 0 or cues.shape[-1] != self.keys.shape[1]:
            raise ValueError(
                f"The input must end in dim={self.keys.shape[1]}: {tuple(cues.shape)}."
            )
        rows = cues.reshape(-1, cues.shape[-1])
        return self.attention(rows, self.keys, self.values).reshape(cues.shape)

    def to_memory(self) -> AssociativeMemory:
        """A memory that holds a copy of slot m under id m, to read, certify or extend."""
        dim, encoder = self.keys.shape[1], self.attention.association.encoder
        like = {"device": self.keys.device, "dtype": self.keys.dtype}
        memory = AssociativeMemory(dim, value_shape=dim, encoder=encoder, sync=False, **like)  # type: ignore[arg-type]
        memory.store(self.keys, self.values)
        memory.sync = True
        return memory

    def extra_repr(self) -> str:
        return f"dim={self.keys.shape[1]}, slots={len(self.keys)}"


class MemoryPooling(nn.Module):
    """`queries` learned cues, each of which picks one member of a set.

    [B, M, dim] becomes [B, queries * dim]. The options are `MemoryAttention`'s.
    """

    def __init__(
        self,
        dim: int,
        *,
        queries: int = 1,
        encoder: str = "nearest",
        gradient: str = "straight-through",
        horizon: float = 1.0,
        sharpness: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        shape = positive_int("queries", queries), positive_int("dim", dim)
        self.attention = MemoryAttention(
            encoder=encoder, gradient=gradient, horizon=horizon, sharpness=sharpness
        )
        self.cues = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.cues)

    def forward(self, members: Tensor, *, key_padding_mask: Tensor | None = None) -> Tensor:
        cues = (REACH * self.cues).expand(*members.shape[:-2], *self.cues.shape)
        return self.attention(cues, members, key_padding_mask=key_padding_mask).flatten(-2)

    def extra_repr(self) -> str:
        return f"dim={self.cues.shape[1]}, queries={len(self.cues)}"


def _check(cues: Tensor, keys: Tensor, values: Tensor, padding: Tensor | None) -> None:
    fits = cues.ndim == keys.ndim >= 2 and cues.shape[-1] == keys.shape[-1]
    if not (fits and cues.shape[:-2] == keys.shape[:-2] and keys.shape[:-1] == values.shape[:-1]):
        raise ValueError(
            "Expected cues [B, L, d], keys [B, M, d] and values [B, M, v], but got shapes "
            f"{tuple(cues.shape)}, {tuple(keys.shape)} and {tuple(values.shape)}."
        )
    if keys.shape[-2] == 0:
        raise ValueError("There are no keys to recall from. Give each set at least one.")
    if padding is None:
        return
    wanted = keys.shape[:-1]
    fits = padding.ndim == len(wanted) and padding.shape[-1] == wanted[-1]
    if padding.dtype != torch.bool or not (
        fits and all(got in (1, size) for got, size in zip(padding.shape, wanted, strict=True))
    ):
        raise ValueError(
            f"key_padding_mask must be boolean, true for padding, and of shape {tuple(wanted)}, "
            f"not {padding.dtype} of shape {tuple(padding.shape)}."
        )
