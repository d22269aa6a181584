"""The sections of tools/benchmark.py. Each yields (what, a function that measures it)."""
