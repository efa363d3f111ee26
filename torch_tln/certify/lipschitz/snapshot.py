"""A private copy of a module, checked to be one fixed function of each sample.

The bound and the features both come from this copy. So they belong to the same weights, and nothing
that a forward pass or a parametrisation does can change the caller's module.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torch_tln._utils import torch_compat
from torch_tln.certify.lipschitz.layers import BATCH_NORMS, DROPOUTS, RULES


@contextmanager
def naming(name: str, module: nn.Module) -> Iterator[None]:
    """Start the sentence of any `ValueError` with the module's name in the model."""
    try:
        yield
    except ValueError as error:
        kind = parametrize.type_before_parametrizations(module).__name__
        subject = f"The module {name!r} ({kind})" if name else f"The model ({kind})"
        raise ValueError(f"{subject} {error}") from error.__cause__


def snapshot(model: nn.Module) -> nn.Module:
    """A checked copy, in which each parametrised weight is a plain tensor."""
    if not isinstance(model, nn.Module):
        raise ValueError(
            f"A Lipschitz bound needs a torch.nn.Module, not a {type(model).__name__}. Wrap a "
            "function in a module that has a lipschitz_bound method."
        )
    if torch_compat.has_global_forward_hooks():
        raise ValueError(
            "A forward hook is registered for all modules, and may change what they compute. "
            "Remove it, or leave the profiler or counter that registered it."
        )
    for name, module in model.named_modules():
        with naming(name, module):
            _require_fixed_function(module)
    with naming("", model):
        model = _copy(model)
    for name, module in list(model.named_modules()):
        with naming(name, module):
            torch_compat.undo_compile(module)
            _evaluate_parametrizations(module)
            _require_plain_weights(module)
    return model


def tensor_attributes(module: nn.Module) -> dict[str, Tensor]:
    """The module's tensors that are neither parameters nor buffers."""
    return {name: value for name, value in vars(module).items() if isinstance(value, Tensor)}


def placement(model: nn.Module, default: Tensor) -> Tensor:
    """A tensor with the device and the dtype in which the model takes its inputs."""
    attributes = (t for module in model.modules() for t in tensor_attributes(module).values())
    tensors = chain(model.parameters(), model.buffers(), (t for t in attributes if t.ndim))
    return next((tensor for tensor in tensors if tensor.is_floating_point()), default)


def _require_fixed_function(module: nn.Module) -> None:
    if torch_compat.has_forward_hooks(module):
        raise ValueError(
            "has a forward hook or pre-hook, which may change what it computes. Remove the hook. "
            "Lazy modules have one until their first call, and pruned ones until prune.remove. "
            "For weight_norm and spectral_norm, use those in torch.nn.utils.parametrizations."
        )
    for name in vars(module):
        replaced = name == "forward" or callable(getattr(type(module), name, None))
        if replaced and name != "lipschitz_bound":
            raise ValueError(
                f"has its {name} replaced on the instance. Delete that attribute. If "
                "torch.compile or torch.jit made this module, pass the original one."
            )
    if parametrize.is_parametrized(module) and "forward" in vars(type(module)):
        raise ValueError("had its forward replaced after it was parametrised. Restore it.")
    if any(tensor.is_meta for tensor in module.parameters(recurse=False)):
        raise ValueError("has weights on the meta device. Load them onto a real one.")
    if module.training and isinstance(module, (*DROPOUTS, *BATCH_NORMS, nn.RReLU)):
        raise ValueError(
            "is in training mode, where its output depends on chance or on the rest of the batch. "
            "Call .eval() on the model."
        )
    if isinstance(module, BATCH_NORMS) and None in (module.running_mean, module.running_var):
        raise ValueError(
            "has no running statistics, so its output depends on the rest of the batch. Build it "
            "with track_running_stats=True."
        )


def _copy(model: nn.Module) -> nn.Module:
    # A tensor that is part of a graph, such as a remembered output, cannot copy itself.
    tensors = [t for m in model.modules() for t in (*tensor_attributes(m).values(), *m.buffers())]
    memo = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
    try:
        return copy.deepcopy(model, memo)
    except (TypeError, RuntimeError, copy.Error) as error:
        raise ValueError(
            f"cannot be copied: {error}. The proof works on a copy, so remove what "
            "copy.deepcopy fails on."
        ) from error


def _evaluate_parametrizations(module: nn.Module) -> None:
    """`remove_parametrizations` would edit the class, which the copy shares with the original."""
    if not parametrize.is_parametrized(module):
        return
    assert isinstance(module.parametrizations, nn.ModuleDict)
    weights = {name: _fixed_weight(name, steps) for name, steps in module.parametrizations.items()}
    module.__class__ = parametrize.type_before_parametrizations(module)
    del module.parametrizations
    for name, weight in weights.items():
        module.register_buffer(name, weight)


def _fixed_weight(name: str, parametrization: nn.Module) -> Tensor:
    """The weight that the next call would use, provided that later calls would use it too."""
    before = _versions(parametrization)
    weight = parametrization().detach().clone()
    # A copy in evaluation mode shows up randomness, and leaves a shared parametrisation as it is.
    again = _copy(parametrization).eval()()
    same = torch.allclose(weight, again, rtol=0, atol=0, equal_nan=True)
    if not same or _versions(parametrization) != before:
        raise ValueError(
            f"has a parametrisation that changes its {name} from call to call, as spectral_norm "
            "does in training mode. Call .eval() on the model."
        )
    return weight


def _versions(module: nn.Module) -> list[tuple[int, int]]:
    """A record that changes when a parameter or a buffer is replaced or written into."""
    tensors = chain(module.parameters(), module.buffers())
    return [(id(tensor), torch_compat.tensor_version(tensor)) for tensor in tensors]


def _require_plain_weights(module: nn.Module) -> None:
    """A user's module may have any kind of weight, and infinite buffers such as limits."""
    known = type(module) in RULES
    tensors: dict[str, Tensor] = dict(module.named_parameters(recurse=False))
    if known:
        tensors |= dict(module.named_buffers(recurse=False)) | tensor_attributes(module)
    for name, tensor in tensors.items():
        plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
        if known and (not plain or tensor.is_complex() or tensor.is_meta):
            raise ValueError(
                f"has a {name} that is not a plain tensor of real numbers. Load weights that are "
                "dense, whole and not quantised onto a real device."
            )
        if plain and not tensor.isfinite().all():
            raise ValueError(f"has NaN or infinity in its {name}. Load finite weights.")
