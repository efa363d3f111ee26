"""Three ways to place an associative recall in a model."""

from __future__ import annotations

import math
import sys
from typing import Any

import torch
from torch import Tensor, nn

from torch_tln._utils import torch_compat
from torch_tln._utils.numerics import compute_dtype, no_autocast
from torch_tln._utils.tracing import is_eager
from torch_tln._utils.validation import positive_int
from torch_tln.memory import AssociativeMemory
from torch_tln.nn.association import Association
from torch_tln.nn.masks import UNMASKED, Masks
from torch_tln.nn.strategies import CUE_SCALE, Balancing, RawSampling, Sampling, Strategy

#: A count of usage decays by a factor of e with this many inputs for each slot.
USAGE_WINDOW = 64
#: The mean square length that `_head_scale` gives the keys of a new head.
INITIAL_KEY_SQUARE = 10 / 3
#: Before PyTorch 2.14, a write inside a compiled checkpoint breaks the backward pass.
_OLD_COMPILER = torch.__version__ < "2.14"


class MemoryAttention(nn.Module):
    """Stores `keys` for one call and recalls `cues` from them. It has no parameters.

    By default each cue gets exactly one value in evaluation, where attention averages several.

    Args:
        encoder: `"nearest"`, or `"pinv"` for linearly independent keys.
        gradient: What training does. `"horizon"` runs the network for a finite time and
            backpropagates through the solver; `"adjoint"` is the same with the adjoint method;
            `"straight-through"` gives evaluation's output, with the encoder's gradient.
        horizon: The time for which the network runs.
        sharpness: The spread of the nearest encoder's softmax logits, at any scale of the data.
        readout: What evaluation gives. `"winner"` is one value. `"mixture"` is the weighted mean on
            which `"horizon"` trains, and makes `"straight-through"` train as `"horizon"` does.

    Raises:
        ValueError: If an option has an unknown name, or a number is not positive.

    Example:
        >>> import torch
        >>> from torch_tln.nn import MemoryAttention
        >>> keys, values = torch.eye(3), torch.tensor([[10.0], [20.0], [30.0]])
        >>> MemoryAttention().eval()(torch.tensor([[0.1, 0.8, 0.3]]), keys, values)
        tensor([[20.]])
    """

    def __init__(
        self,
        *,
        encoder: str = "nearest",
        gradient: str | Strategy = "horizon",
        horizon: float = 1.0,
        sharpness: float = 2.0,
        readout: str = "winner",
    ) -> None:
        super().__init__()
        self.association = Association(encoder, gradient, horizon, sharpness, readout)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(old := state["association"], Strategy):  # Pickled by version 0.1.
            options: dict[str, Any] = vars(old) | {"gradient": type(old)()}
            self.association = Association(**options)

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
        """Recall each cue from the keys of its own set.

        B may be any number of dimensions, such as [batch, heads], or none.

        Args:
            cues: [B, L, d].
            keys: [B, M, d].
            values: [B, M, v]; the keys by default.
            key_padding_mask: [B, M], true for keys to ignore.
            attn_mask: [L, M] or [B, L, M], true for the keys that a cue ignores. A float mask is
                added to the logits.
            is_causal: Cue i ignores the keys after key i, as well as those that are masked.
            return_weights: Also give each value's share [B, L, M] of the output.

        Returns:
            The output [B, L, v], or with `return_weights` the pair of it and the shares. A cue that
            is left with no key gets zeros. One that is not finite, or sees such a key, gets NaN.

        Raises:
            ValueError: If the shapes or masks do not fit or there are no keys. With the `"pinv"`
                encoder, also if M > d or a float mask would add to the logits.
        """
        values = keys if values is None else values
        _check(cues, keys, values, key_padding_mask)
        masks = Masks.of(cues, keys, key_padding_mask, attn_mask, is_causal)
        output, shares, _ = self.association(
            cues, keys, values, masks, training=self.training, need_shares=return_weights
        )
        return output if shares is None else (output, shares)

    def extra_repr(self) -> str:
        """The options, for `print`."""
        return str(self.association)


class MemoryLayer(nn.Module):
    """Learned keys and values, from which each input recalls one value: [..., dim] to [..., dim].

    Args:
        dim: The size of an input, a key and a value.
        slots: The number of keys, and of values.
        encoder: `"nearest"`, or `"pinv"`, which needs `slots` ≤ `dim`.
        gradient: As in `MemoryAttention`. Straight-through is the default, because a model trained
            on mixtures of slots comes to rely on them and loses accuracy in evaluation. With the
            nearest encoder, it also gives the keys the gradient of a load-balancing loss.
        horizon: The time for which `"horizon"` and `"adjoint"` run the network.
        sharpness: The spread of the nearest encoder's softmax logits.
        device: The device of the parameters.
        dtype: The dtype of the parameters.

    Attributes:
        keys: The parameter [slots, dim].
        values: The parameter [slots, dim].

    Raises:
        ValueError: If an option has an unknown name, or a number is not positive.

    Example:
        >>> import torch
        >>> from torch_tln.nn import MemoryLayer
        >>> layer, x = MemoryLayer(16, slots=8), torch.randn(5, 16)
        >>> torch.equal(layer(x), layer.values[layer.slot(x)])
        True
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
        strategy = _specialised(encoder, gradient, Balancing())
        self.attention = MemoryAttention(
            encoder=encoder, gradient=strategy, horizon=horizon, sharpness=sharpness
        )
        self.keys = nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
        self.values = nn.Parameter(torch.empty_like(self.keys))
        self.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        older = state.pop("_tally", None)  # Version 0.1 has the counter under this name, or none.
        super().__setstate__(state)
        if "_usage" not in state:
            self._usage = older or _UsageCounter(self.keys)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new parameters. The keys all have length one, so that no slot has a head start."""
        self.keys.copy_(nn.functional.normalize(torch.randn_like(self.keys), dim=1))
        self.values.normal_()
        self._usage = _UsageCounter(self.keys)

    @property
    def usage(self) -> Tensor:
        """Each slot's share [slots] of the inputs that this process has recently trained on.

        It is only a report. Nothing depends on it, and it is not in the state dict.
        """
        return self._usage.shares(self.keys.device)

    def forward(self, cues: Tensor) -> Tensor:
        """Recall a value for each input.

        Args:
            cues: The inputs [..., dim].

        Returns:
            The values [..., dim]. An input that is not finite gets NaN.

        Raises:
            ValueError: If the last dimension is not `dim`, or `"pinv"` has more slots than that.
        """
        output, _, winner = self.attention.association(
            self._rows(cues), self.keys, self.values, UNMASKED, training=self.training
        )
        if self.training and self._usage.should_count(cues):
            self._usage.add(self.slot(cues) if winner is None else winner)
        return output.reshape(cues.shape)

    def slot(self, x: Tensor) -> Tensor:
        """Find the slot that each input gets in evaluation.

        Args:
            x: The inputs [..., dim].

        Returns:
            The slots [...] as int64, with -1 for an input that gets none.

        Raises:
            ValueError: If the last dimension is not `dim`, or `"pinv"` has more slots than that.
        """
        dtype = compute_dtype(torch.promote_types(x.dtype, self.keys.dtype))
        with no_autocast(x.device):
            rows, keys = self._rows(x).to(dtype), self.keys.to(dtype)
            winner = self.attention.association.encoder.settle(rows, keys, UNMASKED).winner
        return winner.clamp(min=-1).reshape(x.shape[:-1])

    def _rows(self, cues: Tensor) -> Tensor:
        if cues.ndim == 0 or cues.shape[-1] != self.keys.shape[1]:
            raise ValueError(
                f"The input must end in dim={self.keys.shape[1]}: {tuple(cues.shape)}."
            )
        return cues.reshape(-1, cues.shape[-1])

    def to_memory(self) -> AssociativeMemory:
        """Copy the slots into a memory, to read, certify or extend.

        Returns:
            A memory with the layer's encoder that holds slot m under id m. A slot whose key repeats
            an earlier one is never the nearest, and its id stays unused.

        Raises:
            ValueError: If a parameter is not finite, or `"pinv"` has linearly dependent keys.
        """
        dim, encoder = self.keys.shape[1], self.attention.association.options["encoder"]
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
        """The sizes, for `print`."""
        return f"dim={self.keys.shape[1]}, slots={len(self.keys)}"


def _specialised(encoder: str, gradient: str, strategy: Strategy) -> str | Strategy:
    """A layer's own `strategy` where it applies, which is in place of the default options."""
    return strategy if (encoder, gradient) == ("nearest", "straight-through") else gradient


class _UsageCounter:
    """An exponentially decaying count of the inputs that each slot got.

    It is not a buffer, since `DistributedDataParallel` would broadcast that in every forward pass.
    """

    def __init__(self, keys: Tensor) -> None:
        self.counts = torch.zeros(len(keys), dtype=torch.float32, device=keys.device)

    def shares(self, device: torch.device) -> Tensor:
        """The counts as shares, which are all equal before the first input."""
        counts = self._on(device) + 1e-30
        return counts / counts.sum()

    @staticmethod
    def should_count(cues: Tensor) -> bool:
        """False under a transform or a tracer, and when a checkpoint repeats the call."""
        if torch.compiler.is_compiling():
            breaks_backward = _OLD_COMPILER and torch_compat.in_compiled_subgraph()
            transformed = torch_compat.is_exporting() or torch_compat.in_transform()
            return not (transformed or breaks_backward)
        repeated = torch_compat.in_backward()
        return is_eager(cues) and not repeated and not torch.is_inference_mode_enabled()

    def add(self, winner: Tensor) -> None:
        if self.counts.device != winner.device:
            self.counts = self._on(winner.device)
        winner, counts = winner.flatten(), self.counts
        counts.mul_(math.e ** (-winner.numel() / (USAGE_WINDOW * len(counts))))
        counts.scatter_add_(0, winner.clamp(min=0), (winner >= 0).to(counts.dtype))

    def _on(self, device: torch.device) -> Tensor:
        if self.counts.is_meta:
            return torch.zeros_like(self.counts, device=device)
        return self.counts.to(device)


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
    """Learned cues, each of which picks one member of a set: [B, M, dim] to [B, queries * dim].

    Args:
        dim: The size of a member.
        queries: The number of learned cues.
        heads: If given, the members are projected to a key and a value per head, and each head
            picks on its own. One more key and value, the learned `blank`, lets a head report that
            no member is near.
        head_dim: The size of a head's keys and values; `dim // heads` by default.
        encoder: `"nearest"`, or `"pinv"` for linearly independent members.
        gradient: As in `MemoryAttention`. With the nearest encoder, straight-through training draws
            the member at random, and comes to favour the nearest one.
        horizon: The time for which the network runs to give a mixture.
        sharpness: The factor on the nearest encoder's softmax logits.
        readout: `"winner"` picks one member. `"mixture"` takes a weighted mean of the members, in
            training and in evaluation, and draws nothing at random.
        device: The device of the parameters.
        dtype: The dtype of the parameters.

    Raises:
        ValueError: If an option has an unknown name, a number is not positive, or `heads` and
            `head_dim` do not determine the size of a head.

    Example:
        >>> import torch
        >>> from torch_tln.nn import MemoryPooling
        >>> MemoryPooling(16, queries=2, heads=4)(torch.randn(8, 10, 16)).shape
        torch.Size([8, 32])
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
        readout: str = "winner",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        queries, width = positive_int("queries", queries), positive_int("dim", dim)
        sampling = RawSampling() if heads is None else Sampling()
        strategy = _specialised(encoder, gradient, sampling) if readout == "winner" else gradient
        self.attention = MemoryAttention(
            encoder=encoder,
            gradient=strategy,
            horizon=horizon,
            sharpness=sharpness,
            readout=readout,
        )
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
        """Draw new cues. Short ones give every member a chance to be drawn in training."""
        short = self.heads is not None or self.attention.association.training.samples
        nn.init.normal_(self.cues, std=0.02 if short else 1.0)
        if self.heads is not None:
            nn.init.zeros_(self.blank)

    def forward(self, members: Tensor, *, key_padding_mask: Tensor | None = None) -> Tensor:
        """Pool each set. B may be any number of dimensions, or none.

        Args:
            members: The sets [B, M, dim].
            key_padding_mask: [B, M], true for members to ignore.

        Returns:
            The results of the cues side by side, [B, queries * dim].

        Raises:
            ValueError: If the shapes do not fit, the mask is not boolean, or M is zero in a layer
                without heads.
        """
        if self.heads is None:
            cues = (CUE_SCALE * self.cues).expand(*members.shape[:-2], *self.cues.shape)
            return self.attention(cues, members, key_padding_mask=key_padding_mask).flatten(-2)
        padding, dim = key_padding_mask, self.in_proj.in_features
        if members.ndim < 2 or members.shape[-1] != dim:
            raise ValueError(f"Expected members [B, M, {dim}], not {tuple(members.shape)}.")
        if padding is not None:
            # The mask is checked here, while an error can still name the caller's shapes.
            _check(members, members, members, padding)
            Masks.of(members, members, padding, None, False)
            members = members.masked_fill(padding[..., None], 0)
            padding = nn.functional.pad(padding, (0, 1))[..., None, :]
        rows = self.in_proj(members)
        rows = torch.cat([rows, self.blank.to(rows.dtype).expand(*rows.shape[:-2], 1, -1)], -2)
        keys, values = (split_heads(part, self.heads) for part in rows.chunk(2, -1))
        cues = split_heads(self.cues.to(rows.dtype), self.heads).expand(*keys.shape[:-2], -1, -1)
        if self.training and self.attention.association.training.samples:
            scale = _head_scale(members, key_padding_mask, keys.shape[-1]).to(rows.dtype)
            cues, keys = scale * cues, scale * keys
        found = self.attention(cues, keys, values, key_padding_mask=padding)
        return self.out_proj(merge_heads(found)).flatten(-2)

    def extra_repr(self) -> str:
        """The sizes, for `print`."""
        if self.heads is None:
            return f"dim={self.cues.shape[1]}, queries={len(self.cues)}"
        return f"dim={self.in_proj.in_features}, queries={len(self.cues)}, heads={self.heads}"


def _head_scale(members: Tensor, padding: Tensor | None, head_dim: int) -> Tensor:
    """The factor [..., 1, 1, 1] on a head's cues and keys that makes its first draws nearly even.

    A new `nn.Linear` gives a member x [dim] entries of mean square (|x|² + 1) / (3 dim). Only the
    members count here, so the projection is free to sharpen the draws. Padding must be zero.
    """
    count, dim = members.shape[-2:]
    real = count if padding is None else (~padding).sum(-1).clamp(min=1)
    square = members.detach().to(compute_dtype(members.dtype)).square().sum((-2, -1)) / real
    return (INITIAL_KEY_SQUARE * 3 * dim / (head_dim * (square + 1))).sqrt()[..., None, None, None]


def split_heads(rows: Tensor, heads: int) -> Tensor:
    """[..., L, heads * d] to [..., heads, L, d]."""
    return rows.unflatten(-1, (heads, rows.shape[-1] // heads)).transpose(-2, -3)


def merge_heads(rows: Tensor) -> Tensor:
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


# Layers pickled by version 0.1 look for the strategies and the usage counter under these names.
sys.modules["torch_tln.nn.balancing"] = sys.modules["torch_tln.nn.sampling"] = sys.modules[__name__]
Tally = _UsageCounter
