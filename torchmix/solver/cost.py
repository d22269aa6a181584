from torchmix.solver.solver import CostTerms  # noqa: F401  # HANDOVER: test_layout.py names it
