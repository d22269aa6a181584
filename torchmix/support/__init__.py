"""Errors, checks, keys, the machine and Torch's global state. They know no grid."""
