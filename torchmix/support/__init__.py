"""Helpers that every other part may import, and that know nothing of grids or fluids.

Here are the errors, the declaration and checking of keys (settings), queries about the machine,
and the code that shields the numerics from Torch's global settings.
"""
