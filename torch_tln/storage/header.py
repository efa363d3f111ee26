"""What a state dict says about the memory that wrote it."""

import json
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_tln._utils.validation import as_shape, positive_int
from torch_tln.storage.labels import Label, as_labels

#: Raise this when the state dict changes, and migrate the older versions in `Header.read`.
VERSION = 2
#: A memory's own entries in a state dict. The last is there only with a `value_shape`.
ENTRIES = ("header", "ids", "keys", "values")


@dataclass(frozen=True)
class Header:
    """Kept as JSON in a byte tensor, which survives any cast of the floating-point entries.

    Version 2 adds the `metric`, the `labels` in the order of the ids, and the cone encoder.
    """

    shape: tuple[int, ...]
    value_shape: tuple[int, ...] | None
    encoder: str
    capacity: int | None
    epsilon: float
    delta: float
    c: float
    next_id: int
    metric: str = "l2"
    labels: list[Label] | None = None

    @property
    def version(self) -> int:
        """The oldest version that can hold this memory, so that older releases can read it."""
        return 2 if self.labels or self.metric != "l2" or self.encoder == "cone" else 1

    def tensor(self) -> Tensor:
        entries = {"version": self.version, **vars(self)}
        if self.version == 1:
            del entries["metric"], entries["labels"]
        return text_tensor(json.dumps(entries))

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


def text_tensor(text: str) -> Tensor:
    return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())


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
    if header.labels is not None and as_labels(header.labels, len(ids)) != header.labels:
        raise ValueError("The memory's labels are damaged: they must be a list.")
    for name, shape in ("keys", header.shape), ("values", header.value_shape):
        if shape is not None:
            wanted = len(ids), math.prod(shape)
            if name not in state or state[name].shape != wanted:
                raise ValueError(f"The memory's {name} are missing, or not of shape {wanted}.")
    return header
