"""Each of exponax's nonlinear steppers, and its equation as a user would type it.

The generic steppers have the same nonlinear terms as these, but for one that has three at once.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import pi
from operator import attrgetter
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Stepper:
    """`name` is exponax's, and `options` are its arguments that aren't the default.

    Attributes:
        span: The time to solve for. In it the nonlinear terms act, and chaos doesn't yet.
        levels: Each field's mean and size at the start.
    """

    name: str
    dimensions: int
    equations: Mapping[str, str]
    length: float
    span: float
    options: Mapping[str, Any] = field(default_factory=dict)
    levels: tuple[tuple[float, float], ...] = ((0, 1),) * 3
    constraints: Mapping[str, str] | None = None

    @property
    def title(self) -> str:
        return f"{self.name.rpartition('.')[2]}, {self.dimensions}D"

    def settings(self, points: int) -> dict[str, Any]:
        """A `Simulator`'s."""
        axis = {"range": [0, self.length], "points": points, "boundary": "periodic"}
        axes = dict.fromkeys("xyz"[: self.dimensions], axis)
        posed = {"equations": self.equations, "constraints": self.constraints}
        return {**posed, "axes": axes, "dealias": True}

    def in_exponax(self, points: int, step: float, order: int) -> Any:
        """It keeps the modes that we do."""
        import exponax

        fraction = ((points - 1) // 3 + 1.5) / (points // 2)
        options = {"order": order, "dealiasing_fraction": fraction, **self.options}
        make = attrgetter(self.name)(exponax.stepper)
        return make(self.dimensions, self.length, points, step, **options)

    def start(self, points: int, states: int) -> np.ndarray:
        """Random modes up to the fourth, as (sample, field, *space). A flow has no divergence."""
        count, dims = len(self.equations), range(2, self.dimensions + 2)
        k = np.array(np.meshgrid(*[np.fft.fftfreq(points, 1 / points)] * len(dims), indexing="ij"))
        noise = np.random.default_rng(0).standard_normal((states, count, *k.shape[1:]))
        squares = (k**2).sum(axis=0)
        modes = np.fft.fftn(noise, axes=dims) * ((squares > 0) & (squares <= 16))
        if self.constraints:
            modes -= k * (k * modes).sum(axis=1, keepdims=True) / squares.clip(min=1)
        fields = np.fft.ifftn(modes, axes=dims).real
        means, sizes = np.reshape(np.transpose(self.levels[:count]), (2, -1, *[1] * len(dims)))
        return means + sizes * fields / np.abs(fields).max(axis=(1, *dims), keepdims=True)


def _in(dimensions: int) -> Iterator[Stepper]:
    axes, velocity = "xyz"[:dimensions], "uvw"[:dimensions]

    def total(term: str) -> str:
        """Over the axes, each with its component of the velocity."""
        terms = (term.format(x=x, a=a) for x, a in zip(axes, velocity, strict=True))
        return f"({' + '.join(terms)})"

    def each(rate: Callable[[str, str], str]) -> dict[str, str]:
        return {u: rate(u, x) for u, x in zip(velocity, axes, strict=True)}

    def advection(u: str) -> str:
        return total(f"{{a}}*{u}_{{x}}")

    def case(name: str, equations: Any, *given: Any, **more: Any) -> Stepper:
        equations = {"u": equations} if isinstance(equations, str) else equations
        return Stepper(name, dimensions, equations, *given, **more)

    yield case("Burgers", each(lambda u, _: f"0.1*laplace({u}) - {advection(u)}"), 2 * pi, 2)
    yield case(
        "KortewegDeVries",
        each(
            lambda u, _: (
                f"6*{advection(u)} - {total(u + '_{x}{x}{x}')} - 0.01*{total(u + '_{x}{x}{x}{x}')}"
            )
        ),
        30,
        0.5,
        levels=((0, 0.5),) * 3,
    )
    slopes, fourth = total("u_{x}^2"), total("u_{x}{x}{x}{x}")
    rate = f"-laplace(u) - {fourth} - ({slopes} - mean({slopes}))/2"
    yield case("KuramotoSivashinsky", rate, 30, 15 / dimensions)
    if dimensions == 1:
        yield case("KuramotoSivashinskyConservative", "-u_xx - u_xxxx - u*u_x", 30, 15)
    rate = f"0.02*laplace(u) - u^2 - u*{total('u_{x}')} + ({slopes} - mean({slopes}))/8"
    options = {"linear_coefficients": (0, 0, 0.02), "nonlinear_coefficients": (-1, -1, 0.25)}
    yield case("generic.GeneralNonlinearStepper", rate, 2 * pi, 1, options, ((0.5, 0.3),))
    yield case("reaction.AllenCahn", "0.005*laplace(u) + u - u^3", 2 * pi, 5)
    rate = "0.01*laplace(u^3 - u - 0.001*laplace(u))"
    yield case("reaction.CahnHilliard", rate, 1, 1, levels=((0, 0.5),))
    rate = "0.01*laplace(u) + u - u^2"
    yield case("reaction.FisherKPP", rate, 2 * pi, 5, levels=((0.2, 0.2),))
    rates = {"u": "2e-5*laplace(u) - u*v^2 + 0.04*(1 - u)", "v": "1e-5*laplace(v) + u*v^2 - 0.1*v"}
    yield case("reaction.GrayScott", rates, 0.5, 100, levels=((0.5, 0.25), (0.25, 0.2)))
    rate = "-0.3*u - 2*laplace(u) - laplace(laplace(u)) + u^2 - u^3"
    yield case("reaction.SwiftHohenberg", rate, 8 * pi, 10)
    if dimensions == 2:
        swirl = "diff(inverse_laplace(u), x)*u_y - diff(inverse_laplace(u), y)*u_x"
        strong = ((0, 5),)
        yield case("NavierStokesVorticity", f"0.01*laplace(u) + {swirl}", 2 * pi, 4, levels=strong)
        rate = f"0.001*laplace(u) - 0.1*u + {swirl} - 4*cos(4*y)"
        yield case("KolmogorovFlowVorticity", rate, 2 * pi, 2, levels=strong)
    if dimensions == 3:
        rates = each(lambda u, x: f"0.01*laplace({u}) - {advection(u)} - p_{x}")
        held = {"p": "u_x + v_y + w_z = 0"}
        yield case("NavierStokesVelocity", rates, 2 * pi, 2, constraints=held)
        # Of the two modes of its sine, exponax sets one, which makes half a cosine.
        rates = rates | {"u": rates["u"] + " + cos(4*y)/2"}
        yield case("KolmogorovFlowVelocity", rates, 2 * pi, 2, constraints=held)


STEPPERS = {stepper.title: stepper for dimensions in (1, 2, 3) for stepper in _in(dimensions)}
