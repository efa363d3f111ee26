"""Read the containers of other libraries as NumPy arrays, without importing those libraries.

A data frame is [rows, columns], and a column of vectors is [rows, d]. A missing entry (`None`,
`pandas.NA` or a null) becomes NaN. Whatever has no single meaning as numbers is refused.
"""

import itertools
import numbers
from collections.abc import Iterator, Mapping, Sized
from types import SimpleNamespace
from typing import Any, NoReturn, cast

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

#: NumPy's kinds of dtype that hold numbers.
NUMERIC = "biufc"
#: The types that NumPy reads rightly as the entries of a list.
SCALARS = bool, int, float, complex, np.bool_, np.number


def to_array(name: str, data: Any) -> np.ndarray:
    """The numbers in `data`, with no copy of an array. They keep a mask, if they have one."""
    if isinstance(data, list | tuple):
        return _from_items(name, data)
    if isinstance(data, MaskedTensor):
        values, observed = (to_array(name, part) for part in (data.get_data(), data.get_mask()))
        return np.ma.masked_array(values, ~observed)
    _refuse_misread(name, data)
    if (columns := _columns(data)) is not None:
        return _from_columns(name, columns)
    try:
        array = data if isinstance(data, np.ma.MaskedArray) else np.asarray(_unpacked(data))
    except (TypeError, ValueError, RuntimeError) as error:
        _refuse(name, str(error))
    if array.dtype.kind in NUMERIC:
        return array
    if array.dtype.kind in "SUT":
        _refuse_strings(name)
    if array.dtype.kind in "mM":
        _refuse(name, "it holds dates or durations. Convert them to numbers, in the unit you mean.")
    if array.dtype != object:
        _refuse(name, f"PyTorch cannot read {array.dtype}. Convert it with .astype('float32').")
    if array.ndim == 0:
        _refuse(name, f"it holds a {type(array.item()).__name__}.")
    array_of_items = _from_items(name, np.ma.filled(array, 0).tolist())
    if np.ma.is_masked(array):
        return np.ma.masked_array(array_of_items, np.ma.getmaskarray(array))
    return array_of_items


def has_mask(data: Any) -> bool:
    """Whether this is a masked array or tensor, or nested lists that hold one."""
    if isinstance(data, list | tuple):
        return not _are_scalars(data) and any(map(has_mask, data))
    return isinstance(data, np.ma.MaskedArray | MaskedTensor)


def shared_tensor(array: np.ndarray) -> Tensor:
    """A tensor on the array's own memory, or on a copy if PyTorch cannot address that."""
    dtype = np.dtype(float) if array.dtype.char == "g" else array.dtype.newbyteorder("=")
    dtype = np.dtype(complex) if dtype.char == "G" else dtype  # PyTorch has no long doubles.
    addressable = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if dtype != array.dtype or not (addressable and array.flags.aligned):
        array = array.astype(dtype, order="C")
    elif not array.flags.writeable:
        # PyTorch warns of a read-only array, so it gets a second view that lacks the flag.
        interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)


def _unpacked(data: Any) -> Any:
    """What NumPy can read of a container that it would otherwise take for a single object."""
    if hasattr(type(data), "toarray"):  # A sparse matrix or array of SciPy's.
        return data.toarray()
    if hasattr(type(getattr(data, "type", None)), "permutation"):  # A column of Arrow's tensors.
        whole = data.combine_chunks() if hasattr(data, "combine_chunks") else data
        if getattr(whole, "null_count", None) == 0:
            return whole.to_numpy_ndarray()
    return data.as_py() if hasattr(type(data), "as_py") else data  # One entry of an Arrow column.


def _columns(data: Any) -> list[tuple[Any, Any]] | None:
    """The name and the values of each column of a table, or None for anything else."""
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names] if data.dtype.names else None
    if hasattr(type(data), "get_columns"):  # polars
        return [(column.name, column) for column in data.get_columns()]
    if hasattr(type(data), "itercolumns"):  # Arrow
        return list(zip(data.column_names, data.itercolumns(), strict=True))
    if hasattr(type(data), "iloc") and data.ndim == 2:  # pandas
        types = set(data.dtypes)
        uniform = all(isinstance(t, np.dtype) and t.kind in NUMERIC for t in types)
        return None if uniform and len(types) <= 1 else list(data.items())
    return None


def _from_columns(name: str, columns: list[tuple[Any, Any]]) -> np.ndarray:
    """Convert column by column. Whole frames come as objects, or with their dates as numbers."""
    arrays = [to_array(f"{name} (column {label!r})", column) for label, column in columns]
    lowest = min((array.ndim for array in arrays), default=1)
    vectors = [pair[0] for pair, a in zip(columns, arrays, strict=True) if a.ndim > min(lowest, 1)]
    if vectors and len(arrays) > 1:
        raise ValueError(
            f"{name} must be columns of numbers or one column of vectors, but {vectors[0]!r} holds "
            f"vectors and has others beside it. Select it, as with table[{vectors[0]!r}]."
        )
    if not arrays:
        return np.empty(0)
    return arrays[0] if vectors else _stack(arrays, -1)


def _from_items(name: str, items: list[Any] | tuple[Any, ...]) -> np.ndarray:
    """Stack the items of a list, or of a column of Python objects."""
    if _are_scalars(items):
        try:
            array = np.asarray(items)
        except ValueError:  # The lists are uneven, and the code below says where.
            pass
        else:
            if array.dtype.kind in NUMERIC:
                return array
            _refuse(name, "it holds durations, or integers beyond 64 bits. Convert them to floats.")
    arrays = [_from_item(name, item) for item in items]
    for row, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            raise ValueError(
                f"{name} must be evenly nested, but entry 0 {_described(items[0], arrays[0])} and "
                f"entry {row} {_described(items[row], array)}. Give them all one shape, and drop "
                "or fill the missing ones."
            )
    return _stack(arrays, 0)


def _from_item(name: str, item: Any) -> np.ndarray:
    if type(item) is np.ndarray and item.dtype.kind in NUMERIC:
        return item
    if _is_missing(item):
        return np.asarray(np.nan)
    if isinstance(item, numbers.Number) and not isinstance(item, SCALARS):  # Decimal or Fraction
        return np.asarray(float(cast(Any, item)))
    return to_array(name, item)


def _stack(arrays: list[np.ndarray], axis: int) -> np.ndarray:
    masked = any(isinstance(array, np.ma.MaskedArray) for array in arrays)
    return np.ma.stack(arrays, axis) if masked else np.stack(arrays, axis)


def _are_scalars(items: list[Any] | tuple[Any, ...]) -> bool:
    """Whether nested lists hold plain numbers alone. It makes no Python call per entry."""
    while (kinds := set(map(type, items))) and kinds <= {list, tuple}:
        items = list(itertools.chain.from_iterable(items))
    return all(issubclass(kind, SCALARS) for kind in kinds)


def _is_missing(item: Any) -> bool:
    return item is None or type(item).__name__ == "NAType"


def _described(item: Any, array: np.ndarray) -> str:
    return "is missing" if _is_missing(item) else f"has shape {array.shape}"


def _refuse_misread(name: str, data: Any) -> None:
    """Name the containers that NumPy would misread, or refuse in its own words."""
    if isinstance(data, Dataset | DataLoader | Iterator):
        indexed = isinstance(data, Dataset) and not isinstance(data, IterableDataset)
        first = cast(Any, data)[0] if indexed and isinstance(data, Sized) and len(data) else {}
        if isinstance(first, Mapping) or (isinstance(first, tuple) and len(first) > 1):
            source = "loader" if not isinstance(data, Dataset) else "DataLoader(dataset, 256)"
            raise ValueError(
                f"{name} must be one batch, not a {type(data).__name__}. Go through it in a loop:\n"
                f"    for patterns, labels in {source}:\n"
                "        memory.store(patterns, labels=labels)"
            )
    if isinstance(data, Mapping):
        _refuse(name, "it holds a dict. Select the entry with the numbers, or make a data frame.")
    if hasattr(type(data), "collect"):
        _refuse(name, f"it is a {type(data).__name__}. Call its collect() first.")
    mode = getattr(data, "mode", None)  # A data frame may have a column of this name.
    if isinstance(mode, str) and mode in ("P", "PA"):
        raise ValueError(
            f"{name} hold a palette image, whose numbers are indices and not pixels. Convert "
            'it first, with image.convert("L") or image.convert("RGB").'
        )


def _refuse_strings(name: str) -> NoReturn:
    raise ValueError(
        f"{name} must be numbers, not strings. Convert numbers that were read as text. Embed text "
        "before storing it; to attach a string to each pattern, use store(patterns, labels=...) "
        "and classify(cues)."
    )


def _refuse(name: str, reason: str) -> NoReturn:
    raise ValueError(
        f"{name} must be a tensor, an array or evenly nested lists of numbers: {reason}"
    )
