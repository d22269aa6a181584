"""Acting on what a flow does: sensors, actuators, starts, policies and their training."""
