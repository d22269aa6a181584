"""The figures, the movie and the TensorBoard log of a run, and the figures of a sweep."""
