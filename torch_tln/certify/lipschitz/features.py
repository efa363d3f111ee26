"""A model's features, with what it takes to turn a radius around them into one at its input."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_tln._utils.numerics import chunks, dot_error, round_down, to_float64
from torch_tln._utils.validation import Data, as_shape, as_tensor, require_finite
from torch_tln.certify.lipschitz.bound import bound_of_copy, private_copy, run
from torch_tln.certify.lipschitz.snapshot import naming, tensor_attributes

#: Batches are cut on the guess that a model's activations are this many times its input.
EXPANSION = 16


class BoundedFeatures(NamedTuple):
    """`features` [B, ...] of a model whose Lipschitz bound in l2 is the float64 scalar `bound`.

    `error` [B], in float64, is the part of a radius around each row that is kept for round-off.
    """

    features: Tensor
    bound: Tensor
    error: Tensor

    def input_radius(self, radius: Tensor) -> Tensor:
        """The l2 radii [B] around the inputs, from l2 radii [B] around the features, rounded down.

        Noise below the result moves the exact features, even once they are rounded to the dtype of
        `features`, less than `radius` away from `features`.
        """
        shrink = 1 - torch.finfo(self.features.dtype).eps - dot_error(0, torch.float64)
        exact = to_float64(radius)
        room = exact * shrink - self.error.to(exact.device)
        return round_down(torch.where(room > 0, room / self.bound, 0), radius)


def features_and_bound(
    module: nn.Module, inputs: Data, dtype: torch.dtype | None = None
) -> BoundedFeatures:
    """Run a module on a batch, and prove its Lipschitz bound. Neither argument is changed.

    The features are computed in the module's own precision, without gradients or autocast,
    and again in float64. The distance between the two is their round-off. The `error` has it twice:
    once to reach the exact features, and once as an estimate for a noisy input's forward pass.

    Args:
        module: Anything that `lipschitz_bound` accepts.
        inputs: A batch [B, ...]. It is moved to the module's device and dtype.
        dtype: The dtype in which the features will be used. By default, the module's own.

    Returns:
        The features on the module's device, the bound, and the allowance for round-off.

    Raises:
        ValueError: If `lipschitz_bound` refuses the module, if it cannot run in float64, or if the
            inputs are no batch, or if they or their features are not finite.
    """
    inputs = as_tensor("The inputs", inputs).detach()
    if inputs.ndim < 2:
        raise ValueError(
            f"The inputs have shape {tuple(inputs.shape)}, but must be a batch [B, ...]. For a "
            "single input x, pass x[None]."
        )
    shape = as_shape("the shape of an input", inputs.shape[1:])
    require_finite("The inputs", inputs)
    default = inputs if inputs.is_floating_point() else inputs.new_empty(0, dtype=torch.float32)
    with private_copy(module, default) as (model, like):
        bound = bound_of_copy(model, like.new_zeros(2, *shape))
        # Not every module takes an empty batch, so a sample of zeros shows the features' shape.
        samples = inputs if len(inputs) else inputs.new_zeros(1, *shape)
        batches = [samples[part] for part in chunks(len(samples), EXPANSION * math.prod(shape))]
        with naming("", model):
            features = torch.cat([run(model, x.to(like.dtype).to(like.device)) for x in batches])
            features = features.to(dtype or features.dtype)
            exact = _run_in_float64(model, batches, to_float64(like.new_empty(0)).device)
        require_finite("The features", features)
        require_finite("The features", exact)
        computed = to_float64(features).to(exact.device)
        limits = torch.finfo(features.dtype)
        # Rounding to the dtype moves an entry by half of this at most, even a subnormal one.
        spacing = limits.eps * (computed.abs() + limits.tiny)
        error = 2 * _lengths(computed - exact) + _lengths(spacing)
        return BoundedFeatures(features[: len(inputs)], bound, error[: len(inputs)])


def _lengths(batch: Tensor) -> Tensor:
    """The l2 norm of each sample, whose squares may be too large or too small for float64."""
    rows = batch.reshape(len(batch), -1)
    scale = rows.abs().amax(1, keepdim=True).clamp(min=torch.finfo(rows.dtype).tiny)
    return (rows / scale).norm(dim=1) * scale[:, 0]


def _run_in_float64(model: nn.Module, batches: list[Tensor], device: torch.device) -> Tensor:
    """Converts the model, which must be a private copy."""
    model.to(device).double()
    for module in model.modules():
        for name, tensor in tensor_attributes(module).items():
            setattr(module, name, to_float64(tensor) if tensor.is_floating_point() else tensor)
    remedy = "Its round-off is measured against float64, so make it keep the dtype of its input."
    try:
        exact = torch.cat([run(model, to_float64(batch).to(device)) for batch in batches])
    except ValueError as error:
        raise ValueError(f"{error}. {remedy}") from error
    if exact.dtype != torch.float64:
        raise ValueError(f"returns {exact.dtype} for float64 inputs. {remedy}")
    return exact
