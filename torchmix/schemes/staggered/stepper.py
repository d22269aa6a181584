"""Crank-Nicolson diffusion around a classical Runge-Kutta step.

The paper does not say how it couples the two. This is Strang's splitting, half a step of diffusion
on either side, with a projection after every part. Projection does not commute with diffusion at
no-slip walls, which leaves the scheme of order 1 in time, as any Chorin scheme is.
"""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchmix.physics import Numbers
from torchmix.schemes.base import InputGradients, SecondOrderRecords
from torchmix.schemes.staggered.equations import Equations


class SplitStepper:
    """The staggered scheme's time step: Runge-Kutta between two half steps of diffusion.

    Its adjoint integrates the continuous adjoint equations by the same method, so the gradient is
    approximate. A step's record holds the fields before and after the Runge-Kutta part.
    """

    def __init__(
        self, equations: Equations, metric: Tensor, numbers: Numbers, dt: float, base_flow: Tensor
    ) -> None:
        self._base_flow = base_flow
        self._equations, self._metric, self._numbers, self._dt = equations, metric, numbers, dt
        mesh = equations.mesh
        self._transforms = mesh.no_slip, mesh.no_flow, mesh.no_flux
        self._laplacians = [transform.values + equations.k**2 for transform in self._transforms]
        quarters = (dt / (4 * number) for number in (numbers.re, numbers.re, numbers.pe))
        self._crank_nicolson = [
            (1 - quarter * laplacian) / (1 + quarter * laplacian)
            for quarter, laplacian in zip(quarters, self._laplacians, strict=True)
        ]

    def _each(self, factors: list[Tensor], fields: Tensor) -> Tensor:
        """Apply to each of u, v and rho an operator that is diagonal in its sine or cosine basis.

        `factors` has the three operators' eigenvalues, such as those of the Laplacian.
        """
        parts = zip(self._transforms, factors, fields, strict=True)
        return torch.stack(
            [transform.multiply(factor, field) for transform, factor, field in parts]
        )

    def _diffuse(self, fields: Tensor) -> Tensor:
        """Take half a time step of Crank-Nicolson diffusion, and project the velocity."""
        return self._equations.project(self._each(self._crank_nicolson, fields))

    def _runge_kutta(self, rate: Callable[[Tensor, int], Tensor], fields: Tensor) -> Tensor:
        """Take a classical Runge-Kutta step of d(fields)/dt = rate(fields, n).

        n is the time within the step, in half steps: 0, 1 or 2.
        """
        dt = self._dt
        k1 = rate(fields, 0)
        k2 = rate(fields.add(k1, alpha=dt / 2), 1)
        k3 = rate(fields.add(k2, alpha=dt / 2), 1)
        k4 = rate(fields.add(k3, alpha=dt), 2)
        return fields.add(k1.add_(k2.add_(k3), alpha=2).add_(k4), alpha=dt / 6)

    def new_record(self, steps: int, like: Tensor) -> Tensor:
        return like.new_empty(steps, 2, *like.shape)

    def run(
        self, state: Tensor, steps: int, record: Tensor | None = None, source: Tensor | None = None
    ) -> Iterator[Tensor]:
        for n in range(steps):
            start = self._diffuse(torch.view_as_complex(state))
            end = self._runge_kutta(
                lambda f, _: self._equations.tendency(f, self._numbers.ri, self._base_flow), start
            )
            if record is not None:
                record[n] = torch.view_as_real(torch.stack([start, end]))
            yield (state := torch.view_as_real(self._diffuse(end)))

    def adjoint(
        self,
        costate: Tensor,
        states: Sequence[Tensor],
        record: Tensor,
        source: Tensor | None,
        gradients: InputGradients,
        second: SecondOrderRecords | None = None,
    ) -> Tensor:
        for one in reversed(record.unbind()):
            costate = self._step_back(costate, one, gradients)
        return costate

    def _step_back(self, costate: Tensor, record: Tensor, gradients: InputGradients) -> Tensor:
        """Take one adjoint step, and add its part to `gradients` by the trapezoidal rule."""
        equations, record = self._equations, torch.view_as_complex(record)
        start, end = (equations.direct_on_grid(fields, self._base_flow) for fields in record)
        direct = end, (start + end) / 2, start  # interpolated at the fractional step
        late = self._diffuse(equations.project(torch.view_as_complex(costate.contiguous()).clone()))
        early = self._runge_kutta(
            lambda a, n: equations.adjoint_tendency(a, direct[n], self._numbers.ri), late
        )
        for adjoint, fields, grid in ((early, record[0], start), (late, record[1], end)):
            if gradients.coefficients is not None:
                gradients.coefficients.add_(
                    self._coefficient_gradients(adjoint, fields), alpha=self._dt / 2
                )
            if gradients.base_flow is not None:
                gradients.base_flow.add_(equations.on_base_flow(adjoint, grid), alpha=self._dt / 2)
        return torch.view_as_real(self._diffuse(early))

    def _coefficient_gradients(self, adjoint: Tensor, fields: Tensor) -> Tensor:
        """The time integrands of dJ/d(Re, Pe, strength of advection, strength of buoyancy).

        Advection's strength depends on no parameter, so its entry is left at zero.
        """

        def mean(a: Tensor, b: Tensor) -> Tensor:
            return (torch.view_as_real(a) * torch.view_as_real(b) * self._metric).sum()

        diffusion = self._each(self._laplacians, fields)
        on_re = mean(adjoint[:2], diffusion[:2]) / self._numbers.re**2
        on_pe = mean(adjoint[2], diffusion[2]) / self._numbers.pe**2
        on_buoyancy = mean(adjoint[1], self._equations.mesh.to_faces(fields[2]))
        return torch.stack([on_re, on_pe, torch.zeros_like(on_buoyancy), on_buoyancy])
