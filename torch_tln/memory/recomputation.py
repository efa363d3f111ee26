"""Refuse to repeat a query for `torch.utils.checkpoint` if the memory has changed since.

A checkpoint runs its forward pass again during the backward pass, and assumes the same answers.
Nothing links the repeated call to the first one. But autograd numbers its nodes in the order in
which a thread makes them, so the node that is running shows whether it is older than a change.
"""

import sys
import threading
from typing import NamedTuple

from torch_tln._utils.torch_compat import current_node, in_backward, next_node_number

REMEDY = (
    "Change the memory after backward(), and outside the checkpointed function; or recall outside "
    "the checkpoint."
)


class _Moment(NamedTuple):
    thread: int
    node: int


class RecomputationGuard:
    """Notes when a memory was last queried and changed, in autograd's node numbers."""

    def __init__(self) -> None:
        self._change = _Moment(0, 0)
        #: The last query before the last change, and the first and the last one since.
        self._stale: int | None = None
        self._first: _Moment | None = None
        self._last: int | None = None
        #: The node for which a query was last repeated.
        self._repeated: int | None = None

    def note_query(self, compiled: bool = False) -> None:
        """A `compiled` graph repeats its operators without calling a checkpoint's functions."""
        if not (in_backward() and (compiled or _in_checkpoint())):
            self._last = next_node_number()
            self._first = self._first or _Moment(threading.get_ident(), self._last)
        elif self._stale is not None:
            self._repeated, name = current_node()
            if self._is_outdated(self._repeated, reentrant=name.startswith("CheckpointFunction")):
                raise RuntimeError(
                    "A checkpoint is repeating a recall, but the memory has changed since the "
                    f"forward pass, so the gradients would be wrong. {REMEDY}"
                )

    def check_change(self) -> None:
        """Refuse to repeat a store after a query, which has then seen its effect too soon."""
        if in_backward() and self._repeated == current_node()[0]:
            self.note_change()

    def note_change(self) -> None:
        if in_backward() and _in_checkpoint():
            raise RuntimeError(f"A checkpoint cannot repeat a change of the memory. {REMEDY}")
        self._stale, self._first = self._last, None
        self._change = _Moment(threading.get_ident(), next_node_number())

    def _is_outdated(self, node: int, reentrant: bool) -> bool:
        """A reentrant checkpoint has one node, which is older than all queries inside it."""
        if self._first is None:
            return True
        if reentrant:
            return node < (self._stale or 0)
        same_thread = self._change.thread == self._first.thread
        return node < (self._change if same_thread else self._first).node


def _in_checkpoint() -> bool:
    """Whether a checkpoint made this call, and not a hook, which may well expect a new answer."""
    frame = sys._getframe()
    while frame := frame.f_back:  # type: ignore[assignment]
        module, function = frame.f_globals.get("__name__", ""), frame.f_code.co_name
        if "checkpoint" in module and function in ("backward", "recompute_fn", "unpack_hook"):
            return True
    return False
