"""A bank as the entries of a state dict, and back."""

from collections.abc import Iterable

from torch import Tensor

from torch_tln._utils.tracing import unwrap
from torch_tln._utils.validation import one_of
from torch_tln.dynamics import Chain
from torch_tln.storage.bank import Bank, converted
from torch_tln.storage.contents import Rows
from torch_tln.storage.header import ENTRIES, Header, checked_header
from torch_tln.storage.layout import DTYPES

ENCODER = "encoder."


class Incomplete(Exception):
    """A state lacks the entries in `args`."""


def header_of(bank: Bank, capacity: int | None) -> Tensor:
    """The header, beside the rows: loaders take a state's device from its first entry."""
    layout, chain, contents = bank.layout, bank.network.chain, bank.contents
    form = layout.shape, layout.value_shape, bank.encoder_name, capacity
    history = contents.next_id, layout.metric, contents.rows.labels
    header = Header(*form, chain.epsilon, chain.delta, chain.c, *history).tensor()
    return header if layout.device.type == "meta" else header.to(layout.device)


def own_entries(bank: Bank, capacity: int | None) -> dict[str, Tensor]:
    """All but the encoder's. The rows are the live ones, which a later change may overwrite."""
    contents = bank.contents
    tensors = header_of(bank, capacity), contents.ids, contents.keys, contents.values
    return dict(zip(own_names(bank), tensors, strict=False))


def own_names(bank: Bank) -> tuple[str, ...]:
    return ENTRIES[: 3 if bank.layout.value_shape is None else 4]


def encoder_names(bank: Bank) -> list[str]:
    """The encoder's entries that belong to the keys, as opposed to its parameters."""
    return [ENCODER + name for name in bank.encoder.saved_buffers()]


def restore(bank: Bank, state: dict[str, Tensor], capacity: int | None, assign: bool) -> None:
    """Replace everything in the bank. With `assign`, it takes the state's device and dtype too."""
    with bank.changing():
        state = {k: unwrap(v).detach() if isinstance(v, Tensor) else v for k, v in state.items()}
        if "header" in state:
            _require_fit(bank, Header.read(state["header"]))
        if any(name not in state for name in own_names(bank)):
            _require(state, [*own_names(bank), *encoder_names(bank)])
        header, keys = checked_header(state), state["keys"]
        if capacity is not None and len(keys) > capacity:
            raise ValueError(
                f"It holds {len(keys)} patterns, more than capacity={capacity}. "
                "Build the memory with a larger capacity."
            )
        rows = Rows(keys, None if header.value_shape is None else state["values"], header.labels)
        like = keys if assign else bank.contents.keys
        one_of("A memory's dtype", like.dtype, DTYPES)
        layout = bank.layout._replace(device=like.device, dtype=like.dtype)
        bank.network.chain = Chain(header.epsilon, header.delta, header.c)
        bank.hold(converted(state["ids"], rows, header.next_id, layout))
        if not like.is_meta:
            inner = {k.removeprefix(ENCODER): v for k, v in state.items() if k.startswith(ENCODER)}
            bank.encoder.restore(inner)
        _require(state, encoder_names(bank))


def _require(state: dict[str, Tensor], names: Iterable[str]) -> None:
    if missing := [name for name in names if name not in state]:
        raise Incomplete(*missing)


def _require_fit(bank: Bank, header: Header) -> None:
    mine = bank.layout.shape, bank.layout.value_shape, bank.encoder_name, bank.layout.metric
    theirs = header.shape, header.value_shape, header.encoder, header.metric
    if mine != theirs:
        raise ValueError(
            f"It has (shape, value_shape, encoder, metric) = {theirs}, and this memory has {mine}. "
            "Build the memory with the same arguments."
        )
