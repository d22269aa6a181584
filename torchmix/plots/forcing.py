from torchmix.plots.run import forcing_figure as figure  # noqa: F401  # HANDOVER
