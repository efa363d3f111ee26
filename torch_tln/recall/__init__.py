"""Keeps the first import path of the result types, which saved results name."""
