"""Feedback control: a policy reads sensors in the flow and sets actuators, as the flow evolves.

An *episode* is one run of that closed loop, from a random initial flow to the horizon.
"""
