"""Figures and movies. They draw plain arrays, and never touch pyplot's global state."""
