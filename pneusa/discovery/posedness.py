"""Whether an equation with further terms is well-posed where the snapshots lie.

With its coefficients frozen at a point, it has solutions exp(s t + i k·x). It is ill-posed if Re s
has no upper bound as |k| grows (Petrovskii's condition), as in backward diffusion.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import product
from math import gcd

import numpy as np
import torch

from pneusa.discovery.snapshots import Snapshots
from pneusa.discovery.terms import Orders, Term, Terms
from pneusa.discovery.weak_form import OnMesh
from pneusa.equations.operators import TIME, jets, slope
from pneusa.equations.program import bound

# The points of each sample at which coefficients are frozen.
_POINTS = 256
# In deviations of the noise. A state is tried with each, or noise about a density of zero would
# make a porous medium's diffusion look backward.
_SHIFTS = np.array([0.0, 3.0, -3.0])
# Two wavenumbers, over the mesh's highest. Even Re s ∝ √k doubles between them.
_SHORT, _RISE = np.array([64.0, 256.0]), 1.5
_ROUNDING = 1e-13

# By row, observed component and derivative: its factor, shaped (shift, point).
Slopes = dict[tuple[int, int, Orders], np.ndarray]


class Posedness:
    """Tests the given equations of some `Terms`, with weighted terms added to them."""

    def __init__(self, terms: Terms, samples: Sequence[Snapshots]) -> None:
        self._terms, self._samples, self._frozen = terms, samples, cache(self._freeze)
        equation = terms.problem.equation
        self._given = {
            name: terms.residual(name)
            for name, (first, *_) in equation.components.items()
            if equation.rates[first] not in terms.velocities
        }
        highest = np.array([np.pi / np.median(np.diff(x)) for x in samples[0].mesh[1:]])
        ways = product(range(-2, 3), repeat=len(highest))
        directions = [way for way in ways if gcd(*way) == 1 and way > (0,) * len(way)]
        self._waves = _SHORT[:, None, None] * np.array(directions) * highest

    def holds(
        self, added: Mapping[str, Mapping[Term, float]], constants: Mapping[str, float]
    ) -> bool:
        total, row = defaultdict[tuple[int, int, Orders], np.ndarray](lambda: np.zeros(())), 0
        for name, given in self._given.items():
            parts = [(self._frozen(given, tuple(constants.items())), 1.0)]
            parts += [(self._frozen(term, ()), w) for term, w in added.get(name, {}).items()]
            for slopes, weight in parts:
                for (part, *rest), values in slopes.items():
                    key = (row + part, *rest)
                    total[key] = total[key] + weight * values  # type: ignore[index]
            row += len(self._terms.problem.equation.components[name])
        suspects = np.arange(next(iter(total.values())).shape[1])
        for shift in range(len(_SHIFTS)):
            factors = {key: values[shift, suspects] for key, values in total.items()}
            if not len(suspects := suspects[_is_unbounded(factors, self._waves)]):
                return True
        return False

    def _freeze(self, term: Term, constants: tuple[tuple[str, float], ...]) -> Slopes:
        terms, keys, expressions = self._terms, [], []
        equation, problem = terms.problem.equation, terms.problem.with_constants(dict(constants))
        for part, outer, expression in term:
            for jet in jets([expression], equation.state):
                component, inner = terms.source_of(jet)
                keys.append((part, component, tuple(map(sum, zip(outer, inner, strict=True)))))
                expressions.append(slope(expression, jet))
        if not expressions:
            return {}
        used, found = jets(expressions, equation.state), []
        for snapshots in self._samples:
            count = round(_POINTS ** (1 / len(snapshots.mesh)))
            picked = [np.linspace(0, len(x) - 1, count).round().astype(int) for x in snapshots.mesh]
            mesh = [x[own] for x, own in zip(snapshots.mesh, picked, strict=True)]
            variables = [TIME, *equation.calculus.coordinates, *used]
            function = bound(expressions, variables, OnMesh(problem, snapshots.sample, mesh))
            sources = [terms.source_of(jet) for jet in used]
            states = [_derivative(snapshots, *source)[np.ix_(*picked)] for source in sources]
            noises = [snapshots.deviation[at] * (not any(orders)) for at, orders in sources]
            shifted = []
            for shift in _SHIFTS:
                inputs = [*np.ix_(*mesh), *map(np.add, states, shift * np.array(noises))]
                values = function(*map(torch.from_numpy, inputs))
                shifted.append([np.broadcast_to(v.numpy(), [count] * len(mesh)) for v in values])
            found.append(np.reshape(shifted, (len(_SHIFTS), len(keys), -1)))
        slopes = Slopes()
        for key, values in zip(keys, np.concatenate(found, axis=2).swapaxes(0, 1), strict=True):
            slopes[key] = slopes.get(key, 0) + values
        return slopes


def _derivative(snapshots: Snapshots, component: int, orders: Orders) -> np.ndarray:
    values = snapshots.smooth[component]
    for dim, order in enumerate(orders):
        for _ in range(order):
            values = np.gradient(values, snapshots.mesh[dim], axis=dim)
    return values


def _is_unbounded(factors: Slopes, waves: np.ndarray) -> np.ndarray:
    """By point. The rates s are the eigenvalues of the symbol's companion matrix in time."""
    in_time: dict[int, int] = {}
    for _, component, (order, *_) in factors:
        in_time[component] = max(in_time.get(component, 0), order)
    state = [(component, n) for component in sorted(in_time) for n in range(in_time[component])]
    rates = [(component, in_time[component]) for component in sorted(in_time)]
    points, columns = len(next(iter(factors.values()))), state + rates
    symbol = np.zeros((*waves.shape[:2], points, len(rates), len(columns)), complex)
    for (row, component, (order, *orders)), values in factors.items():
        gain = np.prod((1j * waves) ** np.array(orders), axis=-1)
        # A term such as √u has no slope at some shifted states.
        symbol[..., row, columns.index((component, order))] += gain[..., None] * np.where(
            np.isfinite(values), values, 0
        )
    solved = -np.linalg.pinv(symbol[..., len(state) :]) @ symbol[..., : len(state)]
    known = np.broadcast_to(np.eye(len(state)), (*solved.shape[:3], len(state), len(state)))
    derivatives = np.concatenate([known, solved], axis=-2)
    s = np.linalg.eigvals(derivatives[..., [columns.index((c, n + 1)) for c, n in state], :])
    long, short = s.real.max(axis=-1)
    floor = _ROUNDING * np.abs(s[1]).max(axis=-1)
    return np.asarray((short > np.maximum(_RISE * long, floor)).any(axis=0))
