"""A replacement for `torch.nn.MultiheadAttention` in which each head recalls one value."""

from __future__ import annotations

from typing import NoReturn

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, pad

from torch_tln._utils.numerics import is_accelerator
from torch_tln._utils.validation import positive_int
from torch_tln.nn.association import Association
from torch_tln.nn.layers import merge_heads, split_heads
from torch_tln.nn.masks import KeyMask, Masks


class MultiheadMemoryAttention(nn.MultiheadAttention):
    """`torch.nn.MultiheadAttention`, with `MemoryAttention` in place of each head's softmax.

    It has that module's arguments, results and parameters, and `MemoryAttention`'s options. A head
    takes the key that is nearest to its query, not the one with the largest dot product, so a model
    that was trained with softmax attention needs further training.

    Args:
        embed_dim: The size E of a query and of the output.
        num_heads: The number of heads, which must divide `embed_dim`.
        dropout: The probability of dropping a value's share in training.
        bias: Whether the projections have biases.
        add_bias_kv: Append one learned key and value to every sequence.
        add_zero_attn: Append a key and a value of zeros to every sequence.
        kdim: The size of a key; `embed_dim` by default.
        vdim: The size of a value; `embed_dim` by default.
        batch_first: Whether batched tensors are [N, L, E] and not [L, N, E].
        device: The device of the parameters.
        dtype: The dtype of the parameters.
        encoder: `"nearest"`, or `"pinv"` for no more keys than a head has entries.
        gradient: `"straight-through"`, `"horizon"` or `"adjoint"`, as in `MemoryAttention`.
        horizon: The time for which the network runs to give a mixture.
        sharpness: The spread of the nearest encoder's softmax logits.
        readout: `"winner"` gives each head one value, and `"mixture"` a weighted mean of them.

    Raises:
        ValueError: If an option has an unknown name, or a number is out of its range.

    Example:
        >>> import torch
        >>> from torch_tln.nn import MultiheadMemoryAttention
        >>> block = torch.nn.TransformerEncoderLayer(32, 4, batch_first=True)
        >>> block.self_attn = MultiheadMemoryAttention(32, 4, batch_first=True)
        >>> block(torch.randn(8, 10, 32)).shape
        torch.Size([8, 10, 32])
    """

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        *,
        encoder: str = "nearest",
        gradient: str = "straight-through",
        horizon: float = 1.0,
        sharpness: float = 4.0,
        readout: str = "winner",
    ) -> None:
        if positive_int("embed_dim", embed_dim) % positive_int("num_heads", num_heads):
            raise ValueError(f"num_heads={num_heads} must divide embed_dim={embed_dim}.")
        if not 0 <= dropout <= 1:
            raise ValueError(f"dropout must be between 0 and 1, not {dropout!r}.")
        options = dropout, bias, add_bias_kv, add_zero_attn, kdim, vdim, batch_first, device, dtype
        super().__init__(embed_dim, num_heads, *options)
        self.association = Association(encoder, gradient, horizon, sharpness, readout)
        self.register_forward_pre_hook(_keep_forward)

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """As `MultiheadAttention.forward`, except that `is_causal` needs no `attn_mask`.

        With `batch_first`, N comes first in `query`, `key`, `value` and the output, and the three
        inputs may be nested tensors. Unbatched input has no N anywhere.

        Args:
            query: [L, N, embed_dim].
            key: [S, N, kdim].
            value: [S, N, vdim].
            key_padding_mask: [N, S], true for keys to ignore. A float mask is added to the logits.
            need_weights: Also give each value's share of the output.
            attn_mask: [L, S] or [N * num_heads, L, S], true for the keys that a query ignores. A
                float mask is added to the logits.
            average_attn_weights: Average the shares over the heads.
            is_causal: Query i ignores the keys after key i, as well as those that are masked.

        Returns:
            The output [L, N, embed_dim], and the shares: [N, L, S] if they are averaged,
            [N, num_heads, L, S] if not, and None without `need_weights`.

        Raises:
            ValueError: If the shapes or masks do not fit, or nested input comes with a mask.
        """
        nested = query if query.is_nested else None
        if query.is_nested or key.is_nested or value.is_nested:
            if not (query.is_nested and key.is_nested and value.is_nested and self.batch_first):
                raise ValueError("Nested input needs batch_first=True and three nested tensors.")
            if key_padding_mask is not None or attn_mask is not None:
                raise ValueError("Nested tensors take no mask. Pad them, or drop the mask.")
            key_padding_mask = _padding_of(key)
            query, key, value = (part.to_padded_tensor(0.0) for part in (query, key, value))
        swapped = query.ndim == 3 and not self.batch_first
        self._check(query, key, value, swapped)
        # Projecting comes before transposing, since `linear` would copy a transposed input.
        projected = self._project(query, key, value)
        if swapped:
            query, key, *projected = (part.transpose(0, 1) for part in (query, key, *projected))

        projected = self._with_extra_rows(*projected)
        cues, keys, values = (split_heads(part, self.num_heads) for part in projected)
        masks = self._masks(query, key, key_padding_mask, attn_mask, is_causal)
        output, shares, _ = self.association(
            cues,
            keys,
            values,
            _with_extra_keys(masks, query, key, keys.shape[-2] - key.shape[-2]),
            training=self.training,
            dropout=self.dropout,
            need_shares=need_weights,
        )
        # Swapping the batch and the cues before the heads are merged takes one copy for both.
        output = self.out_proj(merge_heads(output.transpose(0, 2) if swapped else output))
        if shares is not None and average_attn_weights:
            shares = shares.mean(-3)
        return output if nested is None else _nested_as(output, nested), shares

    def merge_masks(self, *arguments: object, **options: object) -> NoReturn:
        """Refuse the fused path of `TransformerEncoderLayer`, which is this method's only caller.

        Args:
            *arguments: Ignored.
            **options: Ignored.

        Raises:
            RuntimeError: Always, because that path would run softmax attention.
        """
        raise RuntimeError(
            "This layer was about to run softmax attention, because the forward pre-hook of its "
            "MultiheadMemoryAttention was removed. Keep that hook, or call "
            "torch.backends.mha.set_fastpath_enabled(False)."
        )

    def extra_repr(self) -> str:
        """The sizes and options, for `print`."""
        return f"embed_dim={self.embed_dim}, num_heads={self.num_heads}, {self.association}"

    def _check(self, query: Tensor, key: Tensor, value: Tensor, swapped: bool) -> None:
        fits = query.ndim == key.ndim == value.ndim and query.ndim in (2, 3)
        sizes, batch = (self.embed_dim, self.kdim, self.vdim), int(swapped)
        fits = fits and (query.shape[-1], key.shape[-1], value.shape[-1]) == sizes
        fits = fits and (query.ndim == 2 or query.shape[batch] == key.shape[batch])
        if not (fits and key.shape[:-1] == value.shape[:-1]):
            form = "[N, {}, {}]" if self.batch_first else "[{}, N, {}]"
            wanted = ", ".join(map(form.format, "LSS", sizes))
            raise ValueError(
                f"Expected query, key and value of shapes {wanted}, or all without N, but got "
                f"{tuple(query.shape)}, {tuple(key.shape)} and {tuple(value.shape)}."
            )

    def _project(self, query: Tensor, key: Tensor, value: Tensor) -> list[Tensor]:
        """Cues, keys and values [..., embed_dim]."""
        packed = self.in_proj_weight
        # On an accelerator, one product for all three saves two launches.
        if packed is not None and query is key is value and is_accelerator(query.device):
            return list(linear(query, packed, self.in_proj_bias).chunk(3, -1))
        separate = self.q_proj_weight, self.k_proj_weight, self.v_proj_weight
        weights = separate if packed is None else packed.chunk(3)
        biases = [None] * 3 if self.in_proj_bias is None else self.in_proj_bias.chunk(3)
        return list(map(linear, (query, key, value), weights, biases))

    def _with_extra_rows(self, cues: Tensor, keys: Tensor, values: Tensor) -> list[Tensor]:
        """The three [..., ·, embed_dim], with the learned and the zero key and value last."""
        if self.bias_k is not None and self.bias_v is not None:
            keys, values = (
                torch.cat([rows, extra[0].to(rows.dtype).expand(*rows.shape[:-2], 1, -1)], -2)
                for rows, extra in ((keys, self.bias_k), (values, self.bias_v))
            )
        if self.add_zero_attn:
            keys, values = pad(keys, (0, 0, 0, 1)), pad(values, (0, 0, 0, 1))
        return [cues, keys, values]

    def _masks(
        self, query: Tensor, key: Tensor, padding: Tensor | None, pairs: Tensor | None, causal: bool
    ) -> Masks:
        """Masks for [N, heads, L, S], from those for [N, S], and for [L, S] or [N·heads, L, S]."""
        lead, sizes = (*query.shape[:-2], self.num_heads), (query.shape[-2], key.shape[-2])
        if padding is not None:
            if padding.shape != key.shape[:-1]:
                raise ValueError(
                    f"key_padding_mask must be of shape {tuple(key.shape[:-1])}, "
                    f"not {tuple(padding.shape)}."
                )
            padding = padding[..., None, :]
        if pairs is not None:
            stacked = (self.num_heads * (query.shape[0] if query.ndim == 3 else 1), *sizes)
            if pairs.shape != (sizes if pairs.ndim == 2 else stacked):
                raise ValueError(
                    f"attn_mask must be of shape {sizes} or {stacked}, not {tuple(pairs.shape)}."
                )
            pairs = pairs if pairs.ndim == 2 else pairs.reshape(*lead, *sizes)
        cues, keys = (part[..., None, :, :].expand(*lead, -1, -1) for part in (query, key))
        return Masks.of(cues, keys, padding, pairs, causal)


def _keep_forward(module: nn.Module, inputs: tuple[Tensor, ...]) -> None:
    """An empty hook. Without one, `TransformerEncoderLayer` bypasses `forward` in evaluation."""


def _with_extra_keys(masks: Masks, query: Tensor, key: Tensor, extra: int) -> Masks:
    """The masks for `extra` more keys at the end, which every cue sees."""
    if extra == 0:
        return masks
    pairs = KeyMask(None, masks.hidden.pairs, masks.hidden.causal).merged(query, key)
    padding, pairs, bias = (
        None if part is None else pad(part, (0, extra))
        for part in (masks.hidden.padding, pairs, masks.bias)
    )
    return Masks(KeyMask(padding, pairs), bias)


def _padding_of(nested: Tensor) -> Tensor:
    """[N, longest]: true beyond the end of each sequence."""
    lengths = [len(sequence) for sequence in nested.unbind()]
    places = torch.arange(max(lengths), device=nested.device)
    return places >= places.new_tensor(lengths)[:, None]


def _nested_as(padded: Tensor, like: Tensor) -> Tensor:
    rows = [row[: len(sequence)] for row, sequence in zip(padded, like.unbind(), strict=True)]
    # A jagged tensor can be added to `like` only if the two share their offsets.
    if like.layout == torch.jagged:
        return torch.nested.nested_tensor_from_jagged(torch.cat(rows), like.offsets())  # type: ignore[attr-defined]
    return torch.nested.as_nested_tensor(rows)
