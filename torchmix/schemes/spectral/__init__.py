"""The fast scheme, whose gradient is exact."""
