"""The measurements behind every figure in the docs. Each module rewrites its own tables there."""
