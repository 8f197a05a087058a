"""Random simulators, and their derivatives by every mode against differences of a finer solve.

`python -m tests.derivatives 500` runs that many.
"""

import sys
import warnings

import numpy as np
import torch
from torch import nn

from pneusa import PneusaWarning, Simulator

# By kind of axis: its settings, the conditions on it, and a state that meets them.
AXES = {
    "periodic": ({"boundary": "periodic", "range": [0, "2*pi"]}, None, "cos(x)"),
    "dirichlet": ({"boundary": "dirichlet", "range": [0, "pi"]}, None, "sin(x)"),
    "neumann": ({"boundary": "neumann", "range": [0, "pi"]}, None, "cos(x)"),
    "values": ({"boundary": "walls"}, {"low": "u = w*sin(t)", "high": "u = 0"}, "sin(x)"),
    "slopes": ({"boundary": "walls"}, {"low": "u_x = 0", "high": "u_x = w*t"}, "cos(x)"),
    "robin": ({"boundary": "walls"}, {"low": "u_x = 0", "high": "u_x + w*u = 0"}, "bump"),
    "radiating": ({"boundary": "walls"}, {"low": "u_x = 0", "high": "u_x + w*u^3 = 0"}, "bump"),
    "one wall": ({"boundary": "open", "range": [0, 4]}, {"low": "u_x = w*t^3"}, "bump"),
    "open": ({"boundary": "open", "range": [-4, 4], "layer": 8}, None, "bump"),
}
TIMES = [0, 0.1, 0.25]


class Network(nn.Module):
    """With `untraced`, it holds an operation that no traced step may hold."""

    def __init__(self, untraced):
        super().__init__()
        self.untraced, self.weight = untraced, nn.Parameter(torch.tensor([0.3, -0.2]).double())

    def forward(self, features):
        u = features.stacked()[: self.targets]
        if self.untraced:
            u = u.cumsum(0) - u.cumsum(0) + u
        return self.weight[0] * (self.weight[1] * u).tanh()

    def build(self, layout):
        self.targets = len(layout.targets)


def draw(seed):
    """A description, a function that makes the simulator, and the inputs in double precision."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    kind = list(AXES)[seed % len(AXES)]
    settings, conditions, shape = AXES[kind]
    axes = {"x": {"range": [0, "pi"], "points": int(rng.integers(16, 22)), **settings}}
    is_open = settings["boundary"] == "open"
    if not is_open and rng.random() < 0.2:
        axes["y"] = {"boundary": "periodic", "range": [0, "2*pi"], "points": 4}
    forms = ["heat", "heat", "complex", "wave", *["implicit"] * (kind != "radiating")]
    form = "wave" if is_open else pick(*forms, "potential")
    source = "q*sin(3*t)*" + ("sin(x)" if kind == "dirichlet" else "cos(x)")
    equations = {
        "heat": {"u": f"d*laplace(u) - a*u^3 + k*u + {source}"},
        "potential": {"u": f"d*laplace(u) - phi + k*u + {source}"},
        "complex": {"u": f"(1 + 1j)*d*laplace(u) - 1j*a*abs(u)^2*u + k*u + {source}"},
        "implicit": {"diff(u - d*u_xx, t)": f"0.2*laplace(u) - a*u^3 + k*u + {source}"},
        "wave": {"u_tt": f"d*laplace(u) - a*sin(u) + k*u + {source}"},
    }[form]
    batch, closure = pick(1, 1, 2, 3, 17, 40), pick(None, None, "traced", "untraced")
    method = pick("direct", "direct", "direct", "perturbative") if not closure else "direct"
    stepping = pick({}, {"step": 0.005}, {"step": 0.0125})
    stepping |= {"integrator": "seulex"} if len(axes) == 1 and rng.random() < 0.15 else {}
    walls = conditions and {"u": {"x": conditions}}
    if form == "potential" and walls:
        walls["phi"] = {"x": {"low": "phi = 0", "high": "phi_x + w*phi = 0"}}
    options = {"memory_budget": pick(None, None, 1e5), "method": method, **stepping}

    def make(**changes):
        network = closure and Network(closure == "untraced")
        return Simulator(
            equations=equations,
            axes=axes,
            constraints={"phi": "phi - a*laplace(phi) = u^3"} if form == "potential" else None,
            boundaries=walls,
            constants={"d": 0.3, "a": 1, "q": 0, "w": 0.5},
            coefficients={"k": 0},
            closure=network,
            targets=closure and ["u_t" if form == "wave" else "u"],
            **options | changes,
        )

    x = make().coords["x"].view(-1, *[1] * (len(axes) - 1))
    bump = (-(x**2)).exp() if is_open else (1 + x.cos()) ** 2 / 4
    profile = {"cos(x)": x.cos(), "sin(x)": x.sin(), "bump": bump}[shape]
    profile = profile.expand(*[axis["points"] for axis in axes.values()])
    each = (batch, *[1] * len(axes))
    inputs = {
        # A trivial solution is among them, as its derivatives are not trivial.
        "u": profile * torch.tensor(rng.uniform(0.3, 1, each)) * pick(0, 1, 1, 1),
        "d": torch.tensor(rng.uniform(0.1, 0.4, pick((), (batch,)))),
        "a": torch.tensor(rng.uniform(0.5, 1.5, pick((), (batch,)))),
        "q": torch.tensor(pick(0.0, 0.7)).double(),
        "k": 0.3 * (2 * x).cos().expand_as(profile),
        **({"w": torch.tensor(rng.uniform(0.3, 1, pick((), (batch,))))} if conditions else {}),
        **({"weight": torch.tensor([0.3, -0.2]).double()} if closure else {}),
    }
    directions = {name: torch.ones_like(value) for name, value in inputs.items()}
    directions |= {"u": profile.expand_as(inputs["u"]), "k": inputs["k"] + 0.5}
    dtype = pick(torch.float64, torch.float32)
    text = f"{seed}: {kind} {list(axes)} {form} batch={batch} {closure} {options} {dtype}"
    return text, make, inputs, directions, dtype, "step" in stepping


def solved(sim, inputs):
    """The real and imaginary parts of u."""
    state = {"u": inputs["u"], **({"u_t": 0} if "u_t" in sim.problem.equation.components else {})}
    given = {
        "constants": {name: inputs[name] for name in "daqw" if name in inputs},
        "coefficients": {"k": inputs["k"]},
    }
    weights = {"closure.weight": inputs["weight"]} if "weight" in inputs else {}
    u = torch.func.functional_call(sim, weights, (state, TIMES), given)["u"]
    return torch.view_as_real(u) if u.is_complex() else u


def misses(seed):
    """The description, and each comparison's miss over what it is allowed."""
    text, make, exact, directions, dtype, is_given = draw(seed)
    sim, inputs = make(), {name: value.to(dtype) for name, value in exact.items()}
    rounding = 1e-9 if dtype == torch.float64 else 1e-4
    allowed = rounding if is_given else max(rounding, 3e-5)
    with torch.no_grad():
        plain = solved(sim, inputs)
    # Positive, so that no product with it cancels, and smooth in space as losses are.
    generator = torch.Generator().manual_seed(seed)
    weights = 0.5 + torch.rand(*plain.shape[:2], *[1] * (plain.dim() - 2), generator=generator)

    # With given steps, the derivative is that of the same steps.
    reference = sim if is_given else make(step=0.002)
    found = {}
    for name in np.random.default_rng(seed).permutation(list(inputs))[:3]:
        with torch.no_grad():
            wanted = sum(
                w / 12e-3 * solved(reference, exact | {name: exact[name] + h * directions[name]})
                for w, h in ((1, -2e-3), (-8, -1e-3), (8, 1e-3), (-1, 2e-3))
            )
        direction = directions[name].to(dtype)
        size = float(wanted.abs().max()) + 1e-3
        value, tangent = torch.func.jvp(
            lambda moved, name=name: solved(sim, inputs | {name: moved}),
            (inputs[name].contiguous(),),
            (direction.contiguous(),),
        )
        leaf = inputs[name].clone().requires_grad_()
        tracked = solved(sim, inputs | {name: leaf})
        [gradient] = torch.autograd.grad((tracked * weights).sum(), leaf)
        adjoint = ((gradient * direction).sum() - (tangent * weights).sum()) / plain.numel()
        scale = float(plain.abs().max()) + 1e-3
        found |= {
            f"{name}: value with a tangent": (value - plain).abs().max() / scale / allowed,
            f"{name}: value with a gradient": (tracked - plain).abs().max() / scale / allowed,
            f"{name}: tangent": (tangent - wanted).abs().max() / size / max(3 * allowed, 1e-6),
            f"{name}: adjoint": adjoint.abs() / size / allowed,
        }
    return text, {name: float(miss.detach()) for name, miss in found.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", PneusaWarning)
    failures, seeds = 0, range(*map(int, sys.argv[1:]))
    for seed in seeds:
        try:
            text, found = misses(seed)
            bad = {name: f"{miss:.2g}" for name, miss in found.items() if not miss < 1}
        except Exception as error:
            text, bad = draw(seed)[0], repr(error)[:300]
        failures += bool(bad)
        if bad:
            print(text, bad, flush=True)
    print(f"{len(seeds) - failures} passed, {failures} failed")
