"""The time loop and its adjoint, as a `torch.autograd.Function` within a memory budget.

`march` is the loop, `schedule` chooses which steps to store, `function` connects them to autograd,
`sweeps` integrates over one segment of steps, and `monitor` checks the accuracy.
"""
