"""Load a model that holds memories with `torch.distributed.checkpoint`."""

from typing import Any

from torch import Tensor
from torch.distributed.checkpoint import DefaultLoadPlanner, TensorStorageMetadata

from torch_tln.memory.state_dict import ENTRIES


class LoadPlanner(DefaultLoadPlanner):
    """The default planner, except that each memory's entries take the sizes that were saved.

    `dcp.load` fills the tensors of a state dict in place, and a memory's depend on what it holds.
    Pass it as `dcp.load(state, checkpoint_id=..., planner=LoadPlanner())`. It takes the arguments
    of `DefaultLoadPlanner`.
    """

    def set_up_planner(self, *args: Any, **kwargs: Any) -> None:
        """Resize the memories' entries. `dcp.load` calls this with the state and its metadata."""
        super().set_up_planner(*args, **kwargs)
        assert self.metadata is not None
        state, saved = self.state_dict, self.metadata.state_dict_metadata
        prefixes = {name.removesuffix("header") for name in state if name.endswith("header")}
        for prefix in prefixes:
            if all(prefix + name in state for name in ENTRIES[:3]):
                own = {prefix + name for name in ENTRIES}
                for name, entry in state.items():
                    if name in own or name.startswith(prefix + "encoder."):
                        _resize(entry, saved.get(name))


def _resize(entry: object, saved: object) -> None:
    if type(entry) is Tensor and isinstance(saved, TensorStorageMetadata):
        entry.resize_(saved.size)
