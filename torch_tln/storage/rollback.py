"""All or nothing."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import nn

REGISTRIES = ("_buffers", "_parameters", "_modules")


@contextmanager
def rollback(root: nn.Module) -> Iterator[None]:
    """Restore every attribute of a module tree if the block fails or is interrupted.

    Tensors are not copied, so the block must replace them and not write into them.
    """
    saved = [
        (module, vars(module) | {name: vars(module)[name].copy() for name in REGISTRIES})
        for module in root.modules()
    ]
    try:
        yield
    except BaseException:
        for module, attributes in saved:
            vars(module).clear()
            vars(module).update(attributes)
        raise
