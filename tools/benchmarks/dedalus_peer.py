"""The benchmark's peer: one case of tests/data/forward.json, solved by Dedalus 3.

It runs in Dedalus's own environment and imports nothing from torchmix:

    OMP_NUM_THREADS=1 python dedalus_peer.py paper_ri01 NX NY STEPPER DT DEALIAS FRAME

It prints JSON: `mixnorm_sq` at the case's last time, and the `seconds` of the time loop. Every
linear term is implicit. FRAME is the speed of the frame of reference, which leaves `mixnorm_sq`
unchanged. Set-up, which includes factorising the matrices, is not timed.
"""

import json
import logging
import sys
import time
from pathlib import Path

import dedalus.public as d3
import numpy as np
from scipy.special import erf

WARM_UP = 5  # steps in which a multistep scheme is still factorising new matrices


def solve(case, nx, ny, stepper, dt, dealias, frame):
    coords = d3.CartesianCoordinates("x", "y")
    dist = d3.Distributor(coords, dtype=np.float64)
    along = d3.RealFourier(coords["x"], nx, bounds=(0, case["lx"]), dealias=dealias)
    across = d3.ChebyshevT(coords["y"], ny, bounds=(-1, 1), dealias=dealias)
    psi, rho, potential = (dist.Field(bases=(along, across)) for _ in range(3))
    u, v, p = (dist.Field(bases=(along, across)) for _ in range(3))
    taus = [dist.Field(bases=along) for _ in range(6)]
    gauge, base, shear = dist.Field(), dist.Field(bases=across), dist.Field(bases=across)
    base["g"] = 1 - dist.local_grid(across) ** 2 - frame
    shear["g"] = -2 * dist.local_grid(across)

    def dx(field):
        return d3.Differentiate(field, coords["x"])

    def dy(field):
        return d3.Differentiate(field, coords["y"])

    def lift(tau):
        return d3.Lift(tau, across.derivative_basis(1), -1)

    def transport(field, number, first, second):
        diffusion = dx(dx(field)) + dy(dy(field) + lift(first))
        return d3.TimeDerivative(field) + base * dx(field) - diffusion / number + lift(second)

    # The rotational form needs the fewest transforms; p takes in the kinetic energy.
    vorticity = dx(v) - dy(u)
    problem = d3.IVP([u, v, p, rho, gauge, *taus])
    for equation in [
        (dx(u) + dy(v) + lift(taus[2]) + gauge, 0),
        (transport(u, case["re"], *taus[0:2]) + shear * v + dx(p), v * vorticity),
        (transport(v, case["re"], *taus[2:4]) + case["ri"] * rho + dy(p), -u * vorticity),
        (transport(rho, case["pe"], *taus[4:6]), -u * dx(rho) - v * dy(rho)),
        *((field(y=wall), 0) for field in (u, v, dy(rho)) for wall in (-1, 1)),
        (d3.Integrate(p), 0),
    ]:
        problem.add_equation(equation)
    solver = problem.build_solver(getattr(d3, stepper))

    # Initial fields are set on a much finer grid, so that the thin interface does not alias.
    scales = (1, 16)
    x, y = dist.local_grids(along, across, scales=scales)
    for field in (psi, rho, u):
        field.change_scales(scales)
    rho["g"] = -erf(y / case["delta"]) / 2
    waves = sum(
        a * y**power * np.cos(2 * np.pi * m * x / case["lx"] + s * y**2 + phase)
        for m, a, power, s, phase in case["modes"]
    )
    psi["g"] = case["amplitude"] * (1 - y**2) ** 2 * waves
    u["g"] = case["amplitude"] * case["mean"] * (1 - y**2) * (1 + y)
    rho.change_scales(dealias)
    for field, value in ((u, u + dy(psi)), (v, -dx(psi))):
        result = value.evaluate()
        result.change_scales(dealias)
        field.change_scales(dealias)
        field["g"] = result["g"]

    steps = round(case["t_end"] / dt)
    for n in range(steps):
        if n == WARM_UP:
            start = time.perf_counter()
        solver.step(dt)
    seconds = (time.perf_counter() - start) * steps / (steps - WARM_UP)

    poisson = d3.LBVP([potential, gauge, *taus[:2]])
    laplacian = dx(dx(potential)) + dy(dy(potential) + lift(taus[0])) + lift(taus[1])
    poisson.add_equation((laplacian + gauge, rho))
    poisson.add_equation((d3.Integrate(potential), 0))
    for wall in (-1, 1):
        poisson.add_equation((dy(potential)(y=wall), 0))
    poisson.build_solver().solve()
    mixnorm_sq = d3.Average(-potential * rho).evaluate()["g"].item()
    return {"mixnorm_sq": mixnorm_sq, "seconds": seconds}


if __name__ == "__main__":
    logging.disable(logging.INFO)
    name, nx, ny, stepper, *numbers = sys.argv[1:]
    cases = json.loads((Path(__file__).parents[2] / "tests/data/forward.json").read_text())
    print(json.dumps(solve(cases[name], int(nx), int(ny), stepper, *map(float, numbers))))
