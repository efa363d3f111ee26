"""Input checks, precision, and adapters to the machinery of PyTorch."""
