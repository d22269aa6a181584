"""The benchmark's peer: one case of tests/data, or transition.json, solved by Dedalus 3.

It runs in Dedalus's own environment and imports nothing from torchmix:

    OMP_NUM_THREADS=1 python dedalus_peer.py CASE NXxNY[xNZ] STEPPER DT DEALIAS FRAME

It prints JSON: `K` and `mixnorm_sq` at the case's last time, and the `seconds` of the time loop.
Every linear term is implicit. FRAME is the speed of the frame of reference, which changes neither
result. Set-up, which includes factorising the matrices, is not timed.
"""

import itertools
import json
import logging
import sys
import time
from pathlib import Path

import dedalus.public as d3
import numpy as np
from scipy.special import erf

WARM_UP = 5  # steps in which a multistep scheme is still factorising new matrices


def plane_velocity(case, x, y):
    u, v = case["mean"] * (1 - y**2) * (1 + y), 0
    for m, a, p, s, phase in case["modes"]:
        k, e = 2 * np.pi * m / case["lx"], 1 - y**2
        wave = a * np.exp(1j * (k * x + s * y**2 + phase))
        slope = e * (p * y ** max(p - 1, 0) * e + y ** (p + 1) * (2j * s * e - 4))
        u, v = u + (slope * wave).real, v + k * e**2 * y**p * wave.imag
    return {"x": case["amplitude"] * u, "y": case["amplitude"] * v}


def oblique_velocity(case, x, z, y):
    e = 1 - y**2
    u, v, w = case["mean"][0] * e, 0, case["mean"][1] * e * (1 - y)
    for m, n, a, b, s, phase in case["modes"]:
        kx, kz = 2 * np.pi * m / case["lx"], 2 * np.pi * n / case["lz"]
        k, wave = np.hypot(kx, kz), np.exp(1j * (kx * x + kz * z + s * y**2 + phase))
        along, across = (a * y * e * (2j * s * e - 4) * wave).real, b * e * (1 + y) * wave.imag
        u, w = u + (kx * along - kz * across) / k, w + (kz * along + kx * across) / k
        v = v + a * k * e**2 * wave.imag
    return {"x": u, "y": v, "z": w}


def solve(case, sizes, stepper, dt, dealias, frame):
    axes = "xzy" if "z" in sizes else "xy"
    coords = d3.CartesianCoordinates(*axes)
    dist = d3.Distributor(coords, dtype=np.float64)
    along = tuple(
        d3.RealFourier(coords[a], sizes[a], bounds=(0, case[f"l{a}"]), dealias=dealias)
        for a in axes[:-1]
    )
    across = d3.ChebyshevT(coords["y"], sizes["y"], bounds=(-1, 1), dealias=dealias)
    p, rho, potential = (dist.Field(bases=(*along, across)) for _ in range(3))
    u = {a: dist.Field(bases=(*along, across)) for a in axes}
    taus = {name: [dist.Field(bases=along) for _ in range(2)] for name in (*axes, "rho")}
    gauge, base, shear = dist.Field(), dist.Field(bases=across), dist.Field(bases=across)
    y = dist.local_grid(across)
    base["g"], shear["g"] = (y, 1) if case.get("base_flow") == "couette" else (1 - y**2, -2 * y)
    base["g"] -= frame

    def d(field, axis):
        return d3.Differentiate(field, coords[axis])

    def lift(tau):
        return d3.Lift(tau, across.derivative_basis(1), -1)

    def laplacian(field, first, second):
        flat = sum(d(d(field, a), a) for a in axes[:-1])
        return flat + d(d(field, "y") + lift(first), "y") + lift(second)

    def transport(field, number, taus):
        return d3.TimeDerivative(field) + base * d(field, "x") - laplacian(field, *taus) / number

    # The rotational form needs the fewest transforms; p takes in the kinetic energy.
    curl = {(a, b): d(u[b], a) - d(u[a], b) for a, b in itertools.combinations(axes, 2)}

    def advection(a):
        return sum(
            u[b] * curl[a, b] if (a, b) in curl else -(u[b] * curl[b, a]) for b in axes if b != a
        )

    linear = {"x": shear * u["y"], "y": case["ri"] * rho, "z": 0}
    problem = d3.IVP([*u.values(), p, rho, gauge, *itertools.chain(*taus.values())])
    for equation in [
        (sum(d(u[a], a) for a in axes) + lift(taus["y"][0]) + gauge, 0),
        *((transport(u[a], case["re"], taus[a]) + linear[a] + d(p, a), advection(a)) for a in axes),
        (transport(rho, case["pe"], taus["rho"]), -sum(u[a] * d(rho, a) for a in axes)),
        *((field(y=wall), 0) for field in (*u.values(), d(rho, "y")) for wall in (-1, 1)),
        (d3.Integrate(p), 0),
    ]:
        problem.add_equation(equation)
    solver = problem.build_solver(getattr(d3, stepper))

    # Initial fields are set on a much finer grid, so that the thin interface does not alias.
    scales = (*[1] * len(along), 16)
    grid = dist.local_grids(*along, across, scales=scales)
    start = (oblique_velocity if "z" in sizes else plane_velocity)(case, *grid)
    for field, values in (
        (rho, -erf(grid[-1] / case["delta"]) / 2),
        *((u[a], start[a]) for a in axes),
    ):
        field.change_scales(scales)
        field["g"] = values
        field.change_scales(dealias)

    steps = round(case["t_end"] / dt)
    for n in range(steps):
        if n == WARM_UP:
            began = time.perf_counter()
        solver.step(case["t_end"] / steps)
    seconds = (time.perf_counter() - began) * steps / (steps - WARM_UP)

    poisson = d3.LBVP([potential, gauge, *taus["rho"]])
    poisson.add_equation((laplacian(potential, *taus["rho"]) + gauge, rho))
    poisson.add_equation((d3.Integrate(potential), 0))
    for wall in (-1, 1):
        poisson.add_equation((d(potential, "y")(y=wall), 0))
    poisson.build_solver().solve()
    means = {"K": sum(part * part for part in u.values()) / 2, "mixnorm_sq": -potential * rho}
    return {k: d3.Average(v).evaluate()["g"].item() for k, v in means.items()} | {
        "seconds": seconds
    }


if __name__ == "__main__":
    logging.disable(logging.INFO)
    name, grid, stepper, *numbers = sys.argv[1:]
    data, sizes = (
        Path(__file__).parents[2] / "tests/data",
        dict(zip("xyz", map(int, grid.split("x")), strict=False)),
    )
    cases = json.loads((data / ("beyond.json" if "z" in sizes else "forward.json")).read_text())
    cases["transition"] = json.loads(Path(__file__).with_name("transition.json").read_text())
    print(json.dumps(solve(cases[name], sizes, stepper, *map(float, numbers))))
