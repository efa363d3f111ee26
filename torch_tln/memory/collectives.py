"""Messages between the ranks of a process group, such that an error on one rank raises on all."""

import io
import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_tln._utils.numerics import has_float64
from torch_tln.memory.labels import type_of

#: Answers every rank's request, of which any may be None.
Server = Callable[[list[Any]], list[Any]]


class _Failure(NamedTuple):
    """An error on one rank, on its way to all of them."""

    kind: type[Exception]
    text: str

    @staticmethod
    def of(error: Exception) -> "_Failure":
        if isinstance(error, OSError):
            return _Failure(
                next(k for k in type(error).mro() if k.__module__ == "builtins"), str(error)
            )
        if isinstance(error, ValueError | TypeError | Warning):
            return _Failure(ValueError, str(error))
        return _Failure(RuntimeError, f"{type(error).__name__}: {error}")


class Peers:
    """The ranks of a process group, which may come up later. Until then there is one rank.

    Messages are sent inside `with peers.collective(...)`. They may be any objects that pickle, and
    the tensors in them travel as raw bytes.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None) -> None:
        self.group = group
        #: Bytes sent to other ranks so far.
        self.sent = 0
        self._topic: str | None = None
        self._device = torch.device("cpu")
        self._server: Server | None = None
        #: Whether the other ranks have yet to hear of an error that is raised here.
        self._must_report = True

    @property
    def size(self) -> int:
        is_up = dist.is_available() and dist.is_initialized()
        return dist.get_world_size(self.group) if is_up else 1

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group) if self.size != 1 else 0

    @contextmanager
    def collective(
        self, topic: str, device: torch.device, server: Server | None = None
    ) -> Iterator[None]:
        """One call that all ranks make. If it fails on any, or their topics differ, all raise.

        A rank that is through with the block goes on answering the others' requests with `server`.
        """
        if self.size < 1:
            raise ValueError("This process is not a member of the memory's process group.")
        self._topic, self._device, self._server, self._must_report = topic, device, server, True
        try:
            yield
            self.finish()
        except Exception as error:
            if self._must_report and self.size > 1:
                self.all_gather(_Failure.of(error))
            raise
        finally:
            self._server = None

    def ask(self, request: object) -> list[Any] | None:
        """Every rank's answer to this request. Each rank may make any number of requests.

        It gives None if no rank had one.
        """
        requests = self.all_gather(request)
        if self._server is None or all(request is None for request in requests):
            return None
        return self.all_to_all(self._server(requests))

    def finish(self) -> None:
        """Answer requests until no rank has any left."""
        while self.ask(None) is not None:
            pass

    def all_gather(self, message: object) -> list[Any]:
        """Every rank's message. All ranks must be at the same call."""
        size = self.size
        return [message] if size == 1 else self._exchange([self._pack(message)] * size)

    def all_to_all(self, messages: list[Any]) -> list[Any]:
        """Send each rank its own message, and get one from each."""
        return messages if self.size == 1 else self._exchange(list(map(self._pack, messages)))

    def _exchange(self, packets: list[Tensor]) -> list[Any]:
        self._must_report = False  # Whatever goes wrong from here on, every rank sees it.
        own, rank = packets[self.rank], self.rank
        packets = [packet[:0] if to == rank else packet for to, packet in enumerate(packets)]
        going = [len(packet) for packet in packets]
        sizes = own.new_empty(len(packets), dtype=torch.long)
        dist.all_to_all_single(sizes, sizes.new_tensor(going), group=self.group)
        coming = sizes.tolist()
        inbox = own.new_empty(sum(coming))
        dist.all_to_all_single(inbox, torch.cat(packets), coming, going, group=self.group)
        self.sent += sum(going) + 8 * (len(packets) - 1)
        received = (own if to == rank else part for to, part in enumerate(inbox.split(coming)))
        topics, messages = zip(*(_unpack(part, self._device) for part in received), strict=True)
        for sender, message in enumerate(messages):
            if isinstance(message, _Failure):
                raise message.kind(f"On rank {sender}: {message.text}")
        for sender, topic in enumerate(topics):
            if topic != topics[0]:
                raise ValueError(
                    f"Rank 0 is at {topics[0]}, but rank {sender} at {topic}. Build the memory "
                    "alike on all ranks, and make every call on all, in the same order."
                )
        self._topic, self._must_report = None, True
        return list(messages)

    def _pack(self, message: object) -> Tensor:
        """A length, the pickle without its tensors, and their bytes, all padded to whole words."""
        tensors: list[Tensor] = []

        class Pickler(pickle.Pickler):
            def persistent_id(self, part: Any) -> Any:
                if not isinstance(part, Tensor):
                    return None
                tensors.append(part)
                return part.dtype, tuple(part.shape)

        file, parts, device = io.BytesIO(), [], transport_device(self.group, self._device)
        Pickler(file).dump((self._topic, message))
        text = bytearray(file.tell().to_bytes(8) + file.getvalue())
        for tensor in (torch.frombuffer(text, dtype=torch.uint8), *tensors):
            if tensor.numel():
                flat = tensor.detach().flatten().clone(memory_format=torch.contiguous_format)
                parts.append(flat.view(torch.uint8).to(device))
                parts.append(parts[-1].new_zeros(-len(parts[-1]) % 8))
        return torch.cat(parts)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Peers":
        return Peers(self.group)


def transport_device(group: "dist.ProcessGroup | None", device: torch.device) -> torch.device:
    """The device to send from, for a memory on `device`: gloo sends from the host, NCCL from a GPU.

    `get_backend` would not do, since it is "undefined" after a plain `init_process_group()`.
    """
    backends = dict(entry.split(":") for entry in dist.get_backend_config(group).split(","))
    if backends.get(device.type, "gloo") != "gloo":
        return device
    if "cpu" in backends:
        return torch.device("cpu")
    kind = next(iter(backends))
    return torch.device(kind, torch.get_device_module(kind).current_device())


def concatenate(messages: Sequence[Sequence[Any]], rank: int) -> tuple[list[Any], slice]:
    """Join the ranks' columns, which are tensors, lists or None, and find one rank's rows."""
    start = sum(len(message[0]) for message in messages[:rank])
    columns: list[Any] = []
    for parts in zip(*([m for m in messages if len(m[0])] or messages[:1]), strict=True):
        if len({part is None for part in parts}) > 1:
            raise ValueError(
                "Some ranks gave keys, values or labels, and others none. Give them on all."
            )
        if isinstance(parts[0], list):
            columns.append([item for part in parts for item in part])
            type_of(columns[-1])
        else:
            columns.append(None if parts[0] is None else torch.cat(parts))
    return columns, slice(start, start + len(messages[rank][0]))


def _unpack(packet: Tensor, device: torch.device) -> Any:
    end = 8 + int.from_bytes(packet[:8].cpu().numpy().tobytes())

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, description: Any) -> Tensor:
            nonlocal end
            (dtype, shape), start = description, end + -end % 8
            end = start + torch.Size(shape).numel() * dtype.itemsize
            tensor = packet[start:end].view(dtype).view(shape)
            return tensor.to(device) if dtype != torch.float64 or has_float64(device) else tensor

    return Unpickler(io.BytesIO(packet[8:end].cpu().numpy().tobytes())).load()
