"""Exact nearest neighbours, for the memory and the layers alike."""
