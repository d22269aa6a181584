"""The one time loop, as an `autograd.Function` that keeps to a memory budget."""
