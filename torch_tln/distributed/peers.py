"""The one collective that a sharded memory needs: every rank sends each rank a message."""

import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from torch_tln.storage.distributed import REFUSALS, Refusal, raise_refusals

#: A message is a tuple of tensors and of small Python objects.
Message = tuple[Any, ...]


class _Slot(NamedTuple):
    """Stands for a tensor in the pickled part of a message."""

    dtype: torch.dtype
    shape: tuple[int, ...]


class Peers:
    """The ranks of a process group, which may come up later. Until then there is one rank."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self.group = group
        #: Bytes sent to other ranks so far.
        self.sent = 0

    @property
    def size(self) -> int:
        return (
            dist.get_world_size(self.group) if dist.is_available() and dist.is_initialized() else 1
        )

    @property
    def rank(self) -> int:
        return dist.get_rank(self.group) if self.size != 1 else 0

    def exchange(
        self, work: Callable[[], Message | list[Message]], device: torch.device, topic: str = ""
    ) -> list[Message]:
        """Send what `work` gives, one message for all or a list of one each, and get everyone's.

        If `work` refuses on any rank, or the ranks' `topic`s differ, all raise and none waits.
        """
        size = self.size
        if size < 1:
            raise ValueError("This process is not a member of the memory's process group.")
        if size == 1:
            messages = work()
            return messages if isinstance(messages, list) else [messages]
        try:
            messages = work()
        except REFUSALS as error:
            messages = (Refusal.of(error),)
        wire = self._wire(device)
        if isinstance(messages, list):
            packets = [_packed((topic, *message), wire) for message in messages]
        else:
            packets = [_packed((topic, *messages), wire)] * size
        received = [_unpacked(packet, device) for packet in self._all_to_all(packets)]
        raise_refusals([message[1] if len(message) > 1 else None for message in received])
        for rank, message in enumerate(received):
            if message[0] != received[0][0]:
                raise ValueError(
                    f"Rank 0 is at {received[0][0]}, but rank {rank} at {message[0]}. Build the "
                    "memory alike on all ranks, and make every call on all, in the same order."
                )
        return [message[1:] for message in received]

    def _all_to_all(self, packets: list[Tensor]) -> tuple[Tensor, ...]:
        own, rank = packets[self.rank], self.rank
        packets = [packet[:0] if to == rank else packet for to, packet in enumerate(packets)]
        going = [len(packet) for packet in packets]
        sizes = own.new_empty(len(packets), dtype=torch.long)
        dist.all_to_all_single(sizes, sizes.new_tensor(going), group=self.group)
        coming = sizes.tolist()
        inbox = own.new_empty(sum(coming))
        dist.all_to_all_single(inbox, torch.cat(packets), coming, going, group=self.group)
        self.sent += sum(going) + 8 * (len(packets) - 1)
        return tuple(own if to == rank else part for to, part in enumerate(inbox.split(coming)))

    def _wire(self, device: torch.device) -> torch.device:
        """NCCL sends from a GPU, and gloo from the host."""
        backend = str(dist.get_backend(self.group))
        if "nccl" in backend and device.type == "cuda":
            return device
        return (
            torch.device("cuda", torch.cuda.current_device())
            if backend == "nccl"
            else torch.device("cpu")
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Peers":
        return Peers(self.group)


def _packed(message: Message, wire: torch.device) -> Tensor:
    """A length, the pickled objects, and each tensor's bytes, all padded to whole words."""
    text = pickle.dumps(
        [_Slot(p.dtype, tuple(p.shape)) if isinstance(p, Tensor) else p for p in message]
    )
    head = torch.frombuffer(bytearray(len(text).to_bytes(8) + text), dtype=torch.uint8)
    parts = []
    for tensor in (head, *(part for part in message if isinstance(part, Tensor) and part.numel())):
        flat = tensor.detach().flatten().clone(memory_format=torch.contiguous_format)
        parts.append(flat.view(torch.uint8).to(wire))
        parts.append(parts[-1].new_zeros(-len(parts[-1]) % 8))
    return torch.cat(parts)


def _unpacked(packet: Tensor, device: torch.device) -> Message:
    at = 8 + int.from_bytes(packet[:8].cpu().numpy().tobytes())
    message = pickle.loads(packet[8:at].cpu().numpy().tobytes())
    for number, part in enumerate(message):
        if isinstance(part, _Slot):
            start = at + -at % 8
            at = start + torch.Size(part.shape).numel() * part.dtype.itemsize
            message[number] = packet[start:at].view(part.dtype).view(part.shape).to(device)
    return tuple(message)
