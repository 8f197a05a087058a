"""Real walls, poles, implicit left sides and varying diffusivities, against exact values."""

import re
import warnings

import numpy as np
import pytest
import sympy
import torch
import xarray as xr
from scipy.optimize import brentq

from pneusa import Simulator
from pneusa.app import run
from pneusa.errors import InputError, PneusaWarning
from pneusa.problem.discretisation import Discretisation
from tests.runs import launch, write_config

pytestmark = pytest.mark.filterwarnings("error::pneusa.errors.PneusaWarning")


def axis(low, high, points, boundary="walls", **more):
    return {"range": [low, high], "points": points, "boundary": boundary, **more}


def manufactured_error(solution, left, right, axes, conditions, end=0.3, **stepping):
    """`conditions` are left sides, by axis and wall. The forcing and the values follow."""
    symbols = {name: sympy.Symbol(name) for name in (*axes, "t")}
    exact, t = sympy.sympify(solution, symbols), symbols["t"]

    def of_exact(text):
        text = re.sub(r"\bu_(\w+)", lambda m: f"diff(u, {', '.join(m[1])})", text)
        return sympy.sympify(text, {**symbols, "u": exact})

    boundaries = {
        name: {
            side: [f"{c} = {of_exact(c).subs(symbols[name], wall)}" for c in own]
            for side, wall, own in zip(("low", "high"), axes[name]["range"], pair, strict=True)
        }
        for name, pair in conditions.items()
    }
    forcing = sympy.expand(of_exact(left).diff(t) - of_exact(right))
    sim = Simulator(
        equations={"u_tt" if left == "u_t" else f"diff({left}, t)": f"{right} + {forcing}"},
        axes=axes,
        boundaries={"u": boundaries},
        **stepping,
    )
    mesh = np.meshgrid(*(c.numpy() for c in sim.coords.values()), indexing="ij")

    def values(expression, time):
        return sympy.lambdify(list(symbols.values()), expression)(*mesh, time) + 0 * mesh[0]

    state = {"u": values(exact, 0)} | ({"u_t": values(exact.diff(t), 0)} if left == "u_t" else {})
    return np.abs(sim(state, [0, end])["u"][1].numpy() - values(exact, end)).max()


LINE = {
    "dirichlet": ("u", "u_xx", ["u"], ["u"]),
    "neumann": ("u", "u_xx - u*u_x", ["u_x"], ["u_x"]),
    "robin": ("u", "u_xx", ["u_x - 1e6*u"], ["u_x + 2*u"]),
    "flux": ("u", "diff((1 + x^2)*u_x - 2*u, x)", ["(1 + x^2)*u_x - 2*u"], ["(1 + x^2)*u_x - 2*u"]),
    "inflow": ("u", "-u_x", ["u"], []),
    "clamped": ("u", "-u_xxxx", ["u", "u_x"], ["u", "u_x"]),
    "dispersive": ("u", "-u_xxx", ["u"], ["u", "u_x"]),
    "wave": ("u_t", "u_xx", ["u"], ["u_x + u"]),
    "implicit": ("u - u_xx", "-u_x", ["u"], ["u"]),
}


@pytest.mark.parametrize("kind", LINE)
def test_moving_walls_on_a_line(kind):
    left, right, *pair = LINE[kind]
    where = {"x": axis(0, 1, 20)}, {"x": pair}
    assert manufactured_error("sin(2*x + 3*t)", left, right, *where, step=0.001) < 1e-9


PLANE = {
    "mixed": ("u_xx + u_yy", (["u"], ["u_x + 2*u"]), (["u_y"], ["u"])),
    "inflow": ("u_y - u_x", (["u"], []), ([], ["u"])),
    "clamped": ("-u_xxxx - 2*u_xxyy - u_yyyy", [["u", "u_x"]] * 2, [["u", "u_y"]] * 2),
}


@pytest.mark.parametrize("kind", PLANE)
def test_moving_walls_with_corners(kind):
    right, *pairs = PLANE[kind]
    axes = {"x": axis(0, 1, 14), "y": axis(-1, 0.5, 14)}
    walls = dict(zip("xy", pairs, strict=True))
    assert manufactured_error("sin(2*x + y + t)", "u", right, axes, walls, step=0.002) < 1e-9


def test_walls_in_three_dimensions_beside_a_periodic_axis():
    axes = {"x": axis(0, 1, 10), "y": axis(0, "2*pi", 6, "periodic"), "z": axis(0, 1, 10)}
    walls = {"x": (["u"], ["u_x"]), "z": (["u_z - u"], ["u"])}
    right = "u_xx + u_yy + u_zz - u_y"
    assert manufactured_error("sin(x + y - z + t)", "u", right, axes, walls, step=0.01) < 1e-6


def test_a_cylinder_from_its_axis_beside_a_cosine_series():
    axes = {"r": axis(0, 1, 18), "z": axis(0, "pi", 6, "neumann")}
    right, walls = "u_rr + u_r/r + u_zz", {"r": ([], ["u_r + u"])}
    assert manufactured_error("cos(t)*cos(z)*exp(-r^2)", "u", right, axes, walls, step=0.01) < 1e-8


def test_steps_keep_their_order_with_moving_wall_values():
    where = (
        "sin(2*x + 3*t)",
        "u",
        "u_xx - u*u_x",
        {"x": axis(0, 1, 48)},
        {"x": (["u"], ["u_x + 2*u"])},
    )
    coarse, fine = (
        manufactured_error(*where, 1, step=h, integrator="etdrk4") for h in (0.05, 0.0125)
    )
    assert np.log(coarse / fine) / np.log(4) > 3.7


def test_a_contradiction_stays_in_its_corner():
    sides = {"x": "u = 0", "y": {"low": "u = 0", "high": "u = 1"}}
    with pytest.warns(PneusaWarning):
        sim = Simulator(
            equations={"u": "laplace(u)"},
            axes={"x": axis(0, 1, 21), "y": axis(0, 1, 21)},
            boundaries={"u": sides},
        )
        u = sim({"u": 0}, [0, 2])["u"][1].numpy()
    x, y, k = float(sim.coords["x"][7]), float(sim.coords["y"][13]), np.pi * np.arange(1, 99, 2)
    assert u[7, 13] == pytest.approx(sum(4 / k * np.sin(k * x) * np.sinh(k * y) / np.sinh(k)), 1e-5)
    assert np.abs(u[0, :-1]).max() < 1e-12


def test_no_flux_keeps_the_mass_of_a_state_that_does_not_fit():
    sim = Simulator(
        equations={"c": "diff(c_x - 2*c, x)"},
        axes={"x": axis(0, 1, 24)},
        boundaries={"c": {"x": "c_x - 2*c = 0"}},
    )
    c = sim({"c": 1}, [0, 3])["c"].numpy()
    assert c @ sim.problem.axes[0].weights == pytest.approx([1, 1], abs=1e-10)
    assert c[1] == pytest.approx(2 * np.exp(2 * sim.coords["x"].numpy()) / np.expm1(2))


@pytest.mark.parametrize(("radius", "dtype"), [(1, torch.float64), (2e-6, torch.float32)])
def test_an_insulated_sphere_decays_at_its_own_rate(radius, dtype):
    root = brentq(lambda z: np.tan(z) - z, 4.4, 4.6)
    sim = Simulator(
        equations={"c": "c_rr + 2/r*c_r"},
        axes={"r": axis(0, radius, 20)},
        boundaries={"c": {"r": {"high": "c_r = 0"}}},
    )
    c = sim(
        {"c": torch.sinc(root * sim.coords["r"] / radius / np.pi).to(dtype)}, [0, radius**2 / 10]
    )["c"]
    rate = 10 * float((c[0, 0] / c[1, 0]).log())
    assert rate == pytest.approx(root**2, rel=1e-10 if radius == 1 else 1e-5)


def test_a_pulse_enters_and_leaves():
    sim = Simulator(
        equations={"u": "-u_x"},
        axes={"x": axis(0, 1, 48, output_points=21)},
        boundaries={"u": {"x": {"low": "u = exp(-100*(t - 0.5)^2)"}}},
        tolerance=1e-8,
    )
    t = np.linspace(0, 2.2, 12)
    exact = np.exp(-100 * (t[:, None] - np.linspace(0, 1, 21) - 0.5) ** 2)
    assert np.abs(sim({"u": 0}, t)["u"].numpy() - exact).max() < 1e-7


def test_a_solitary_wave_of_bbm_keeps_its_shape():
    sim = Simulator(
        equations={"diff(u - u_xx, t)": "-u_x - u*u_x"},
        axes={"x": axis(-40, 60, 256, "periodic")},
        tolerance=1e-7,
    )
    wave = 1.5 / torch.cosh((sim.coords["x"] - torch.tensor([[0], [15]])) / 12**0.5) ** 2
    assert (sim({"u": wave[0]}, [0, 10])["u"] - wave).abs().max() < 1e-6


@pytest.mark.parametrize("boundary", ["walls", "neumann"])
def test_a_varying_diffusivity_takes_few_steps(boundary):
    equations = {"u": "diff((1 + u^2)*u_x, x)"}
    sim = Simulator(
        equations=equations,
        axes={"x": axis(-5, 5, 128, boundary)},
        boundaries={"u": {"x": "u_x = 0"}} if boundary == "walls" else None,
    )
    discrete, x = Discretisation(sim.problem), sim.coords["x"]
    states, time_grid = sim.solve(discrete, discrete.state_of(2 * torch.exp(-x * x)[None, None]))
    explicit = Simulator(
        equations=equations, axes={"x": axis(-5, 5, 161, "neumann")}, integrator="rk4", step=2e-4
    )
    fine = explicit({"u": 2 * torch.exp(-(explicit.coords["x"] ** 2))}, [0, 1])["u"][1].numpy()
    wanted = explicit.problem.axes[0].interpolation_matrix(x.numpy()) @ fine
    assert len(time_grid.ends) < 400
    masses = states[0, :, 0].numpy() @ sim.problem.axes[0].weights
    assert masses[1] == pytest.approx(masses[0], rel=1e-10)
    assert np.linalg.norm(states[0, 1, 0] - torch.tensor(wanted)) < 1e-6 * np.linalg.norm(wanted)


def test_convection_has_the_published_nusselt_number():
    sim = Simulator.from_config("examples/convection", method="direct", closure=None, step=0.005)
    heat = sim(sim.initial_state(), [0, 1])["T"][0, 1].numpy()
    assert -(heat @ sim.problem.axes[1].matrix(1)[0]).mean() == pytest.approx(2.6525, abs=1e-4)


def test_the_orr_sommerfeld_mode_grows():
    sim = Simulator(
        equations={
            "diff(v_yy - v, t)": "(v_yyyy - 2*v_yy + v)/8000 - 1j*((1 - y^2)*(v_yy - v) + 2*v)"
        },
        axes={"y": axis(-1, 1, 64)},
        boundaries={"v": {"y": ["v = 0", "v_y = 0"]}},
    )
    v = sim({"v": (1 - sim.coords["y"] ** 2) ** 2}, [0, 400, 401])["v"][:, 32]
    assert complex(1j * (v[2] / v[1]).log()) == pytest.approx(
        0.2470750602 + 0.0026644104j, abs=1e-8
    )


@pytest.mark.parametrize(("wall", "shape"), [("u = 0", torch.sin), ("u_x = 0", torch.cos)])
def test_the_inverse_laplacian_takes_the_walls_kind(wall, shape):
    sim = Simulator(
        equations={"u": "u_xx + inverse_laplace(u)"},
        axes={
            "x": axis(0, "pi", 18) | {"inverse_laplace": "like_fields"},
            "y": axis(0, "2*pi", 6, "periodic"),
        },
        boundaries={"u": {"x": wall}},
        tolerance=1e-9,
    )
    u = shape(sim.coords["x"])[:, None] * torch.cos(sim.coords["y"])
    assert (sim({"u": u}, [0, 1])["u"][1] - u * np.exp(-1.5)).abs().max() < 1e-8


def test_gradients_reach_the_constants_of_the_equation_and_of_the_walls():
    sim = Simulator(
        equations={"diff(u - m*u_xx, t)": "k*u_xx - u*u_x"},
        constants={"k": 1, "h": 1, "a": 1, "m": 1},
        axes={"x": axis(0, 1, 16)},
        boundaries={"u": {"x": {"low": "u = a*sin(t)", "high": "u_x + h*u = 0"}}},
        step=0.05,
    )

    def solve(k, h, a, m):
        return sim({"u": 0}, [0, 0.5], constants={"k": k, "h": h, "a": a, "m": m})["u"][:, 1, 8::7]

    values = [
        torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.5, [1, 3], 2, 0.1)
    ]
    assert torch.autograd.gradcheck(solve, values, atol=1e-6, rtol=1e-3, fast_mode=True)


def test_the_gradient_of_a_decay_is_exact_in_the_fewest_steps():
    sim = Simulator(
        equations={"u": "k*laplace(u)"},
        constants={"k": 1},
        axes={"x": axis(0, "pi", 15), "y": axis(0, "pi", 15)},
        boundaries={"u": {"x": "u = 0", "y": "u = 0"}},
    )
    k, u = torch.tensor(0.7, dtype=torch.float64, requires_grad=True), torch.sin(sim.coords["x"])
    sim({"u": u[:, None] * u}, [0, 1], constants={"k": k})["u"][1, 7, 7].backward()
    assert float(k.grad) == pytest.approx(-2 * np.exp(-1.4), rel=1e-8)


@pytest.mark.parametrize(
    ("equations", "walls", "message"),
    [
        ({"u": "u_xx"}, {"low": "u = 0"}, r"1 condition.* high wall of x .* Add 1"),
        ({"u": "u_xx"}, ["u = 0", "u_x = 0"], r"low wall of x .* Remove 1"),
        ({"u": "-u_x"}, {"high": "u = 0"}, r"low wall of x .* Add 1"),
        ({"u": "-u_xxx"}, {"low": ["u = 0", "u_x = 0"], "high": "u = 0"}, "low wall of x"),
        ({"u_tt": "-u_xxxx"}, "u = 0", r"2 condition.* low wall"),
        ({"u": "u_xx + v", "v": "v_xx + u"}, ["u = 0", "u_x = 0"], "v diffuses"),
        ({"u": "u_xx + u_x/x - u/x^2"}, {"high": "u = 0"}, "needs a condition at the low wall"),
        ({"u": "u_xx"}, "u_xx = 0", "too high"),
        ({"u": "u_xx"}, 0, "must be an equation"),
        ({"u": "u_xx"}, {"left": "u = 0"}, "unknown key 'left'"),
        ({"diff(u^2, t)": "u_xx"}, "u = 0", "real constants times u"),
        ({"diff(u - b*u_xx, t)": "u_xx"}, "u = 0", "must hold one field"),
    ],
)
def test_bad_conditions_are_named(equations, walls, message):
    with pytest.raises(InputError, match=message):
        Simulator(equations=equations, axes={"x": axis(0, 1, 12)}, boundaries={"u": {"x": walls}})


@pytest.mark.parametrize(("given", "integrator"), [("u", "etdrk4"), ("v", None), ("uv", "rk4")])
def test_a_string_is_held_by_its_displacement_or_its_velocity(given, integrator):
    sim = Simulator(
        equations={"u": "v", "v": "u_xx"},
        axes={"x": axis(0, "pi", 16)},
        boundaries={name: {"x": f"{name} = 0"} for name in given},
        integrator=integrator,
    )
    u = sim.coords["x"].sin()
    assert (sim({"u": u, "v": 0}, [0, 1])["u"][1] - u * np.cos(1)).abs().max() < 1e-6


@pytest.mark.parametrize("order", ["uv", "vu"])
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_a_field_is_fed_by_one_that_decays_at_the_same_rate(order, unit):
    rates = {"u": f"u_xx + {unit}*v", "v": "v_xx"}
    sim = Simulator(
        equations={name: rates[name] for name in order},
        axes={"x": axis(0, "pi", 24)},
        boundaries={name: {"x": f"{name} = 0"} for name in order},
    )
    shape = sim.coords["x"].sin()
    assert (sim({"u": 0, "v": shape / unit}, [0, 1])["u"][1] - shape / np.e).abs().max() < 1e-8


def test_a_free_string_drifts_with_its_mean_velocity():
    axes = {"x": axis(0, "pi", 12, "neumann")}
    sim = Simulator(equations={"u_tt": "u_xx"}, axes=axes, integrator="exprk4", step=0.25)
    shape = sim.coords["x"].cos()
    u = sim({"u": 0, "u_t": 1 + shape}, [0, 1])["u"][1]
    assert (u - 1 - np.sin(1) * shape).abs().max() < 1e-10


def test_the_nystrom_method_is_refused_between_walls():
    walls = {"axes": {"x": axis(0, "pi", 16)}, "boundaries": {"u": {"x": "u = 0"}}}
    sim = Simulator(equations={"u_tt": "u_xx"}, integrator="rkn4", **walls)
    with pytest.raises(InputError, match=r"rkn4 .* without data\.boundaries"):
        sim({"u": sim.coords["x"].sin(), "u_t": 0}, [0, 1])


def test_a_system_shares_its_conditions_out():
    sim = Simulator(
        equations={"u": "-p_x", "p": "-u_x"},
        axes={"x": axis(0, "pi", 16)},
        boundaries={"u": {"x": "u = 0"}},
    )
    x = sim.coords["x"]
    assert (sim({"u": x.sin(), "p": 0}, [0, 1])["p"][1] + x.cos() * np.sin(1)).abs().max() < 1e-8


# Its solution is 1 + sin(x + t)/2.
HEATED = {
    "equations": {"u": "k*u_xx - u^3 + exact^3 + cos(x + t)/2 + 0.15*sin(x + t)"},
    "constants": {"k": 0.3},
    "definitions": {"exact": "1 + sin(x + t)/2"},
    "axes": {"x": axis(0, 6, 24, output_points=13)},
    "boundaries": {"u": {"x": {"low": "u = exact", "high": "u_x + u = exact_x + exact"}}},
    "initial": {"u": "exact"},
    "reference": {"expressions": {"u": "exact"}},
    "background_modes": 6,
}


def test_the_perturbative_method_between_walls(tmp_path):
    config = write_config(tmp_path / "c.yaml", {"epsilon": 1, "substeps": 4}, **HEATED)
    metrics = launch("fit", config, tmp_path / "run")
    error = {method: windows["all"] for method, windows in metrics["error"].items()}
    assert error["background"] > 3 * error["structured"] > 30 * error["closure"]
    assert 1 / 3 < metrics["estimated_error"] / error["closure"] < 3
    assert metrics["precision"] == "float64"


def test_a_simulation_is_written_on_an_even_grid_and_fitted_from_there(tmp_path):
    config = write_config(tmp_path / "c.yaml", model_class="Direct", **HEATED)
    run(["simulate", f"--config={config}", f"--out={tmp_path / 'truth'}"])
    with xr.open_dataset(path := tmp_path / "truth/solution.nc") as found:
        assert np.allclose(found.x, np.linspace(0, 6, 13))
        assert abs(found.u - 1 - np.sin(found.x + found.t) / 2).max() < 1e-5
    data = HEATED | {"constants": {"k": 0.4}, "learn": ["k"], "observations": {"path": str(path)}}
    config = write_config(tmp_path / "d.yaml", model_class="Direct", estimate_error=False, **data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PneusaWarning)
        metrics = launch("fit", config, tmp_path / "fit")
    assert metrics["constants"]["k"] == pytest.approx(0.3, rel=1e-3)
