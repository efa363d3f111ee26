"""Three ways to place an associative recall in a model."""

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import compute_dtype, no_autocast
from torch_tln._utils.validation import positive_int
from torch_tln.memory import AssociativeMemory
from torch_tln.nn.association import Association
from torch_tln.nn.balancing import Balancing, Tally
from torch_tln.nn.masks import Masks
from torch_tln.nn.sampling import REACH, RawSampling, Sampling, head_scale
from torch_tln.search.sets import Hidden

_UNMASKED = Masks(Hidden())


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
        attn_mask: Tensor | None = None,
        is_causal: bool = False,
        return_weights: bool = False,
    ) -> Tensor | tuple[Tensor, Tensor]:
        """Cues [B, L, d], keys [B, M, d] and values [B, M, v] (the keys by default): [B, L, v].

        B may be any number of dimensions, such as [batch, heads]. A cue that is left with no key
        gets zeros.

        Args:
            key_padding_mask: [B, M], true for keys to ignore.
            attn_mask: [L, M] or [B, L, M], true for the keys that a cue ignores. A float mask is
                added to the logits.
            is_causal: Cue i ignores the keys after key i, as well as those that are masked.
            return_weights: Also give each value's share [B, L, M] of the output.
        """
        values = keys if values is None else values
        _check(cues, keys, values, key_padding_mask)
        masks = Masks.of(cues, keys, key_padding_mask, attn_mask, is_causal)
        output, shares, _ = self.association(
            cues, keys, values, masks, training=self.training, need_shares=return_weights
        )
        return output if shares is None else (output, shares)

    def extra_repr(self) -> str:
        return str(self.association)


class MemoryLayer(nn.Module):
    """`slots` learned keys and values: [..., dim] to [..., dim].

    The options are `MemoryAttention`'s. Straight-through is the default, because a model trained
    on mixtures of slots comes to rely on them and loses accuracy once the state settles. With the
    nearest encoder, its gradient also spreads the inputs over the slots; see `Balancing`.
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
        if (encoder, gradient) == ("nearest", "straight-through"):
            self.attention.association = Balancing(encoder, gradient, horizon, sharpness)
        self.keys = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.values = nn.Parameter(torch.empty_like(self.keys))
        self.reset_parameters()

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if "_tally" not in state:  # Pickled by version 0.1.
            self._tally = Tally(self.keys)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Keys of equal length, so that no slot starts out nearest to every input."""
        self.keys.copy_(nn.functional.normalize(torch.randn_like(self.keys), dim=1))
        self.values.normal_()
        self._tally = Tally(self.keys)

    @property
    def usage(self) -> Tensor:
        """Each slot's share [slots] of the inputs that this process has recently trained on.

        It is only a report. Nothing depends on it, and it is not in the state dict.
        """
        return self._tally.shares(self.keys.device)

    def forward(self, cues: Tensor) -> Tensor:
        output, _, winner = self.attention.association(
            self._rows(cues), self.keys, self.values, _UNMASKED, training=self.training
        )
        if self.training and self._tally.counts_call(cues):
            self._tally.add(self.slot(cues) if winner is None else winner)
        return output.reshape(cues.shape)

    def slot(self, x: Tensor) -> Tensor:
        """The slot [...] that each input [..., dim] gets in evaluation, or -1 if it gets none."""
        dtype = compute_dtype(torch.promote_types(x.dtype, self.keys.dtype))
        with no_autocast(x.device):
            rows, keys = self._rows(x).to(dtype), self.keys.to(dtype)
            winner = self.attention.association.choose(rows, keys, _UNMASKED)
        return winner.clamp(min=-1).reshape(x.shape[:-1])

    def _rows(self, cues: Tensor) -> Tensor:
        if cues.ndim == 0 or cues.shape[-1] != self.keys.shape[1]:
            raise ValueError(
                f"The input must end in dim={self.keys.shape[1]}: {tuple(cues.shape)}."
            )
        return cues.reshape(-1, cues.shape[-1])

    def to_memory(self) -> AssociativeMemory:
        """A memory that holds a copy of slot m under id m, to read, certify or extend.

        A slot whose key repeats an earlier one is never the nearest, and its id stays unused.
        """
        dim, encoder = self.keys.shape[1], self.attention.association.encoder
        like = {"device": self.keys.device, "dtype": self.keys.dtype}
        memory = AssociativeMemory(dim, value_shape=dim, encoder=encoder, sync=False, **like)  # type: ignore[arg-type]
        keys = self.keys.detach()
        keys, repeats = _made_distinct(keys) if encoder == "nearest" else (keys, [])
        memory.store(keys, self.values)
        if repeats:
            memory.forget(repeats)
        memory.sync = True
        return memory

    def extra_repr(self) -> str:
        return f"dim={self.keys.shape[1]}, slots={len(self.keys)}"


def _made_distinct(keys: Tensor) -> tuple[Tensor, list[int]]:
    """The keys with a stand-in for each one that repeats an earlier key, and the rows of those."""
    rows, seen, repeats = keys.cpu().clone(), set(), []
    for row, key in enumerate(map(tuple, rows.tolist())):
        if key in seen:
            repeats.append(row)
        seen.add(key)
    # Counting upwards through the dtype's numbers, from its smallest normal one, finds new keys.
    stand_in = torch.full_like(rows[0], torch.finfo(rows.dtype).tiny)
    for row in repeats:
        while tuple(stand_in.tolist()) in seen:
            stand_in = stand_in.nextafter(torch.full_like(stand_in, torch.inf))
        rows[row] = stand_in
        seen.add(tuple(stand_in.tolist()))
    return rows.to(keys.device), repeats


class MemoryPooling(nn.Module):
    """`queries` learned cues, each of which picks one member of a set.

    [B, M, dim] becomes [B, queries * dim]. With the defaults, training draws the member at random;
    see `Sampling`. The other options are `MemoryAttention`'s.

    Args:
        heads: If given, the members are projected to a key and a value per head, and each head
            picks on its own. One more key and value, the learned `blank`, lets a head report that
            no member is near.
        head_dim: The size of a head's keys and values; `dim // heads` by default.
    """

    heads: int | None = None

    def __init__(
        self,
        dim: int,
        *,
        queries: int = 1,
        heads: int | None = None,
        head_dim: int | None = None,
        encoder: str = "nearest",
        gradient: str = "straight-through",
        horizon: float = 1.0,
        sharpness: float = 1.0,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        queries, width = positive_int("queries", queries), positive_int("dim", dim)
        self.attention = MemoryAttention(
            encoder=encoder, gradient=gradient, horizon=horizon, sharpness=sharpness
        )
        if (encoder, gradient) == ("nearest", "straight-through"):
            kind = RawSampling if heads is None else Sampling
            self.attention.association = kind(encoder, gradient, horizon, sharpness)
        if heads is not None:
            self.heads = positive_int("heads", heads)
            if head_dim is None and dim % heads:
                raise ValueError(f"heads={heads} does not divide dim={dim}, so give a head_dim.")
            width = heads * positive_int("head_dim", dim // heads if head_dim is None else head_dim)
            self.in_proj = nn.Linear(dim, 2 * width, device=device, dtype=dtype)
            self.out_proj = nn.Linear(width, dim, device=device, dtype=dtype)
            self.blank = nn.Parameter(torch.empty(2 * width, device=device, dtype=dtype))
        elif head_dim is not None:
            raise ValueError("head_dim is the size of a head, so it needs heads as well.")
        self.cues = nn.Parameter(torch.empty(queries, width, device=device, dtype=dtype))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Short cues give every member a chance to be drawn."""
        short = self.heads is not None or isinstance(self.attention.association, Sampling)
        nn.init.normal_(self.cues, std=0.02 if short else 1.0)
        if self.heads is not None:
            nn.init.zeros_(self.blank)

    def forward(self, members: Tensor, *, key_padding_mask: Tensor | None = None) -> Tensor:
        """`key_padding_mask` [B, M] is true for members to ignore."""
        if self.heads is None:
            cues = (REACH * self.cues).expand(*members.shape[:-2], *self.cues.shape)
            return self.attention(cues, members, key_padding_mask=key_padding_mask).flatten(-2)
        padding, dim = key_padding_mask, self.in_proj.in_features
        if members.ndim < 2 or members.shape[-1] != dim:
            raise ValueError(f"Expected members [B, M, {dim}], not {tuple(members.shape)}.")
        if padding is not None:
            _check(members, members, members, padding)
            Masks.of(members, members, padding, None, False)
            members = members.masked_fill(padding[..., None], 0)
            padding = nn.functional.pad(padding, (0, 1))[..., None, :]
        rows = self.in_proj(members)
        rows = torch.cat([rows, self.blank.to(rows.dtype).expand(*rows.shape[:-2], 1, -1)], -2)
        keys, values = (split_heads(part, self.heads) for part in rows.chunk(2, -1))
        cues = split_heads(self.cues.to(rows.dtype), self.heads).expand(*keys.shape[:-2], -1, -1)
        if self.training and isinstance(self.attention.association, Sampling):
            scale = head_scale(members, key_padding_mask, keys.shape[-1]).to(rows.dtype)
            cues, keys = scale * cues, scale * keys
        found = self.attention(cues, keys, values, key_padding_mask=padding)
        return self.out_proj(joined_heads(found)).flatten(-2)

    def extra_repr(self) -> str:
        if self.heads is None:
            return f"dim={self.cues.shape[1]}, queries={len(self.cues)}"
        return f"dim={self.in_proj.in_features}, queries={len(self.cues)}, heads={self.heads}"


def split_heads(rows: Tensor, heads: int) -> Tensor:
    """[..., L, heads * d] to [..., heads, L, d]."""
    return rows.unflatten(-1, (heads, rows.shape[-1] // heads)).transpose(-2, -3)


def joined_heads(rows: Tensor) -> Tensor:
    """[..., heads, L, d] to [..., L, heads * d]."""
    return rows.transpose(-2, -3).flatten(-2)


def _check(cues: Tensor, keys: Tensor, values: Tensor, padding: Tensor | None) -> None:
    fits = cues.ndim == keys.ndim >= 2 and cues.shape[-1] == keys.shape[-1]
    if not (fits and cues.shape[:-2] == keys.shape[:-2] and keys.shape[:-1] == values.shape[:-1]):
        raise ValueError(
            "Expected cues [B, L, d], keys [B, M, d] and values [B, M, v], but got shapes "
            f"{tuple(cues.shape)}, {tuple(keys.shape)} and {tuple(values.shape)}."
        )
    if padding is not None and padding.dtype != torch.bool:
        raise ValueError(
            f"key_padding_mask must be boolean, true for padding, not {padding.dtype}."
        )
