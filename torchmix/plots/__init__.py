"""Figures, movies and TensorBoard. None touches pyplot's global state."""
