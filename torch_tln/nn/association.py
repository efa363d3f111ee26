"""What the four layers share: their options, and one differentiable recall from sets of keys."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import compute_dtype, no_autocast
from torch_tln._utils.tracing import is_eager
from torch_tln._utils.validation import one_of, positive
from torch_tln.nn.encoders import Nearest, PseudoInverse, SetEncoder
from torch_tln.nn.masks import Masks
from torch_tln.nn.strategies import (
    FusedStraightThrough,
    Inputs,
    Mixture,
    Outputs,
    Strategy,
    Winner,
)

ENCODERS: dict[str, type[SetEncoder]] = {"pinv": PseudoInverse, "nearest": Nearest}


class Association:
    """An `encoder`, with one strategy for `training` and one for `evaluation`.

    The arguments are `MemoryAttention`'s. This is where their names become objects.
    """

    def __init__(
        self,
        encoder: str,
        gradient: str | Strategy,
        horizon: float,
        sharpness: float,
        readout: str = "winner",
    ) -> None:
        mixture = Mixture(positive("horizon", horizon))
        readouts = {"winner": Winner(), "mixture": mixture}
        gradients = {
            "horizon": mixture,
            "adjoint": Mixture(mixture.horizon, adjoint=True),
            # A mixture has a true gradient, and needs no straight-through estimate.
            "straight-through": mixture if readout == "mixture" else FusedStraightThrough(),
        }
        one_of("encoder", encoder, ENCODERS)
        one_of("readout", readout, readouts)
        if not isinstance(gradient, Strategy):
            one_of("gradient", gradient, gradients)
        self.encoder = ENCODERS[encoder](positive("sharpness", sharpness))
        self.training = gradient if isinstance(gradient, Strategy) else gradients[gradient]
        self.evaluation = readouts[readout]
        self.options: dict[str, Any] = {
            "encoder": encoder,
            "gradient": gradient,
            "horizon": horizon,
        }
        self.options |= {"sharpness": sharpness, "readout": readout}

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())

    def __getstate__(self) -> dict[str, Any]:
        return self.options

    def __setstate__(self, options: dict[str, Any]) -> None:
        Association.__init__(self, **options)

    def __call__(
        self,
        cues: Tensor,
        keys: Tensor,
        values: Tensor,
        masks: Masks,
        *,
        training: bool,
        dropout: float = 0.0,
        need_shares: bool = False,
    ) -> Outputs:
        """Recall cues [..., L, d] from keys [..., M, d] with values [..., M, v]."""
        if keys.shape[-2] == 0:
            raise ValueError("There are no keys to recall from. Give each set at least one.")
        strategy = self.training if training else self.evaluation
        # Only the nearest encoder's search checks the bias itself, and needs no wait for that.
        if not (type(strategy) is Winner and self.encoder.has_logits):
            masks = masks.without_zero_bias()
        if masks.bias is not None and not self.encoder.has_logits and is_eager(masks.bias):
            raise ValueError(
                'encoder="pinv" has no logits to add a float mask to. Use a boolean mask, one of '
                'zeros and -inf, or encoder="nearest".'
            )
        result = _promoted(cues.dtype, values.dtype)
        dtype = compute_dtype(_promoted(result, keys.dtype))
        result = result if result.is_floating_point else dtype
        with no_autocast(cues.device):
            cues, keys, values, factors = cues.to(dtype), keys.to(dtype), values.to(dtype), None
            if training and dropout > 0:
                factors = cues.new_ones(*cues.shape[:-1], keys.shape[-2])
                factors = nn.functional.dropout(factors, dropout)
            inputs = Inputs(cues, keys, values, masks, factors, need_shares)
            output, shares, winner = strategy(self.encoder, inputs)
            shares = shares.to(result) if need_shares and shares is not None else None
            return Outputs(output.to(result), shares, winner)


def _promoted(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    """`torch.promote_types`, without a call of the dispatcher in the usual case."""
    return first if first == second else torch.promote_types(first, second)
