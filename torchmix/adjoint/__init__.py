"""The `autograd.Function`, and the schedule by which it keeps to a memory budget."""
