"""The memory with pretrained models. Run each as `python -m examples.NAME`."""
