"""Lightning runs that use the memory. Start one with `python -m training fit --config ...`."""
