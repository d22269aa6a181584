"""The field that the tests of input files save, and the control that they must get back."""

import numpy as np
from helpers import FORWARD, reference_control, reference_problem, reference_velocity, relative

CASE = FORWARD["strong_flux"]
LX = CASE["lx"]
PROBLEM = reference_problem(CASE, nx=16, ny=40)
EXPECTED = reference_control(CASE, PROBLEM)
X, Y = np.arange(24) * LX / 24, np.linspace(-1, 1, 65)
U, V = reference_velocity(CASE, X, Y)
CELLS = (Y[1:] + Y[:-1]) / 2
X_CELLS = X + X[1] / 2
U_STAGGERED = reference_velocity(CASE, X, CELLS)[0]
V_STAGGERED = reference_velocity(CASE, X_CELLS, Y)[1]


def check(path, scale=1, tolerance=1e-5, **options):
    assert relative(PROBLEM.load_control(path, **options).detach(), scale * EXPECTED) < tolerance
