"""What a state dict says about the memory that wrote it."""

import json
import math
from dataclasses import asdict, dataclass

import torch
from torch import Tensor

from torch_tln._inputs import as_shape, positive_int

#: Raise this when the state dict changes, and migrate the older versions in `Header.read`.
VERSION = 1
#: A memory's own entries in a state dict. The last is there only with a `value_shape`.
ENTRIES = ("header", "ids", "keys", "values")


@dataclass(frozen=True)
class Header:
    """Kept as JSON in a byte tensor, which survives any cast of the floating-point entries."""

    shape: tuple[int, ...]
    value_shape: tuple[int, ...] | None
    encoder: str
    capacity: int | None
    epsilon: float
    delta: float
    c: float
    next_id: int

    def tensor(self) -> Tensor:
        text = json.dumps({"version": VERSION, **asdict(self)})
        return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")

    @staticmethod
    def read(tensor: Tensor) -> "Header":
        try:
            entries = json.loads(bytes(tensor.to(torch.uint8).tolist()))
            version = positive_int("version", entries.pop("version"))
            if version <= VERSION:
                entries["shape"] = as_shape("shape", entries["shape"])
                if entries["value_shape"] is not None:
                    entries["value_shape"] = as_shape("value_shape", entries["value_shape"])
                return Header(**entries)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"The memory's header is damaged ({error!r}).") from error
        raise ValueError(newer_format(version))


def newer_format(version: int) -> str:
    return (
        f"This memory has format version {version}, which is newer than version {VERSION} that "
        "this release reads. Upgrade torch-tln."
    )


def checked_header(state: dict[str, Tensor]) -> Header:
    """The header of a state dict whose other entries agree with it."""
    if "header" not in state:
        raise ValueError("The memory's header is missing; load the whole state dict.")
    header = Header.read(state["header"])
    ids = state.get("ids")
    if ids is None or ids.dtype != torch.long or ids.ndim != 1:
        raise ValueError("The memory's ids are missing, or no longer 64-bit integers.")
    if len(ids) and not (ids[0] >= 0 and (ids.diff() > 0).all() and ids[-1] < header.next_id):
        raise ValueError("The memory's ids are damaged: they must rise, and stay below next_id.")
    for name, shape in ("keys", header.shape), ("values", header.value_shape):
        if shape is not None:
            wanted = len(ids), math.prod(shape)
            if name not in state or state[name].shape != wanted:
                raise ValueError(f"The memory's {name} are missing, or not of shape {wanted}.")
    return header
