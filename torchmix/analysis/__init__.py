"""What is measured of a flow: `simulate`, with its budgets and mixing, and linear `stability`.

The energies, the mixing efficiency and the phase times follow sections 3.2 and 4 of Marcotte &
Caulfield (2018), which is "the paper" here.
"""
