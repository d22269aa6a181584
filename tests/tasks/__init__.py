"""A package, so that its test_toy.py can share that name with other folders' ones."""
