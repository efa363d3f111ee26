"""How a memory keeps its patterns: in tensors, in files, and in step across processes."""
