"""All or nothing."""

from collections.abc import Iterator
from contextlib import contextmanager

REGISTRIES = ("_buffers", "_parameters", "_modules")


@contextmanager
def rollback(*owners: object) -> Iterator[None]:
    """Restore the attributes of these objects and modules if the block fails or is interrupted.

    Tensors are not copied, so the block must replace them and not write into them.
    """
    saved = [
        (now, now | {name: now[name].copy() for name in REGISTRIES if name in now})
        for now in map(vars, owners)
    ]
    try:
        yield
    except BaseException:
        for now, before in saved:
            now.update(before)
            for name in now.keys() - before.keys():
                del now[name]
        raise
