"""The objective J: `Objective`, the built-in ones, and the `Flow` that they are measured on."""
