"""Finds the switches, pulses and oscillations of expressions along one variable, from their text.

Sampling alone would miss a pulse between its points. But a function can only do something sudden
where its argument passes zero, turns round or runs fast, and the argument is simpler than the
function. So the tree is worked through from the inside out.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations
from math import ceil

import numpy as np
import sympy
import torch
from sympy import Expr, S
from torch import Tensor

from pneusa.equations.laws import Lookup
from pneusa.equations.operators import Operator, Shape, derive
from pneusa.equations.program import bound
from pneusa.values import untransformed

SWITCHES = (sympy.Heaviside, sympy.sign, sympy.Abs, sympy.Max, sympy.Min)

_PERIODIC = (sympy.sin, sympy.cos, sympy.tan, sympy.cot)
_UNKNOWN = sympy.Symbol("any value", real=True)
_FIRST_CELLS = 8
# A cell is halved while a phase grows by more than this, or a value is this far from its chord.
_RADIANS, _SHARE_OF_RANGE = 1.5, 0.1
_HALVINGS, _MOST_VALUES = 44, 2**22


class Numbers:
    """Binds an expression whose symbols are all inputs, by default in double precision."""

    def __init__(self, like: Tensor | None = None) -> None:
        self._like = torch.zeros((), dtype=torch.float64, device="cpu") if like is None else like

    def value(self, leaf: Expr) -> Tensor:
        return self._like.new_tensor(float(leaf))

    def operator(self, node: Expr) -> Callable[..., Tensor]:
        if not isinstance(node, Lookup):
            raise TypeError(f"{node} has no value at a single point.")
        return node.law.derivative(node.orders, self._like)


def formula(expression: Expr, known: Iterable[Expr]) -> Expr:
    """The expression as a function of the `known` symbols, with 1 for all else and no operator."""
    known = set(known)

    def strip(node: Expr) -> Expr:
        if isinstance(node, Operator):
            return strip(node.args[0])
        if node in known or node.is_number:
            return node
        if node.is_Symbol or isinstance(node, Shape):
            # Not a number, which would cancel in u - 1, or make log(u) vanish.
            return _UNKNOWN
        # SymPy takes long to build a max or a step again.
        arguments = tuple(map(strip, node.args))
        return node if arguments == node.args else node.func(*arguments)

    return strip(expression)


@lru_cache(maxsize=256)
def _slope(expression: Expr, variable: Expr) -> Expr:
    return derive(expression, {variable: S.One}.get)


def evaluate(expression: Expr, values: Mapping[Expr, np.ndarray]) -> np.ndarray:
    """Of a `formula`, for arrays that broadcast."""
    values = {_UNKNOWN: np.ones(()), **values}

    def compute() -> np.ndarray:
        inputs = (torch.tensor(v, dtype=torch.float64, device="cpu") for v in values.values())
        return bound([expression], list(values), Numbers())(*inputs)[0].numpy()

    return untransformed(compute)


@dataclass
class Scan:
    """What is known of some expressions along `variable`, for each entry of the `probes`.

    Attributes:
        probes: Equally long vectors of values for the other symbols.
        cuts: The ends of cells on each of which every function is nearly linear, switches aside.
        marks: Where an argument passes zero or turns round.
        switches: Where a function or its slope jumps.
        knots: Where the pieces of a table meet.
    """

    variable: Expr
    probes: Mapping[Expr, np.ndarray]
    cuts: np.ndarray
    marks: np.ndarray
    switches: np.ndarray
    knots: np.ndarray

    @classmethod
    def of(
        cls,
        expressions: Iterable[Expr],
        variable: Expr,
        span: tuple[float, float],
        probes: Mapping[Expr, np.ndarray],
    ) -> "Scan":
        scan = cls(variable, probes, np.linspace(*span, _FIRST_CELLS + 1), *np.zeros((3, 0)))
        varying = (formula(e, [variable, *probes]) for e in expressions if e.has(variable))
        nodes = (node for whole in varying for node in sympy.postorder_traversal(whole))
        with np.errstate(all="ignore"):
            for node in dict.fromkeys(nodes):
                if (node.is_Function or node.is_Pow) and node.has(variable):
                    scan._resolve(node)
        return scan

    @property
    def points(self) -> np.ndarray:
        return np.union1d(self.cuts, self.marks)

    def _resolve(self, node: Expr) -> None:
        if isinstance(node, Lookup):
            self._follow_table(node)
            self._halve(node, phase=False)
            return
        for argument in self._arguments(node):
            if isinstance(node, _PERIODIC):
                self._halve(argument, phase=True)
                continue
            slope = _slope(argument, self.variable)
            self.marks = np.union1d(self.marks, self._zeros(slope))
            self.marks = np.union1d(self.marks, zeros := self._zeros(argument))
            if isinstance(node, SWITCHES):
                self.switches = np.union1d(self.switches, zeros)
        if not isinstance(node, SWITCHES):
            self._halve(node, phase=False)

    def _follow_table(self, node: Lookup) -> None:
        """If its argument is one linear function of the variable, no cell holds two knots."""
        span, argument = self.cuts[[0, -1]], node.args[0]
        ends = self._at(argument, span)
        is_linear = argument.has(self.variable) and not node.args[1:]
        is_linear = is_linear and not _slope(argument, self.variable).has(self.variable)
        if not is_linear or np.ptp(ends, axis=1).any() or not (rise := np.diff(ends[:, 0])[0]):
            return
        knots, turns = (
            places[(span[0] < places) & (places < span[1])]
            for values in (node.law.knots, node.law.turns)
            for places in [span[0] + (values - ends[0, 0]) * (np.ptp(span) / rise)]
        )
        self.knots, self.marks = np.union1d(self.knots, knots), np.union1d(self.marks, turns)
        for _ in range(_HALVINGS):
            if not len(full := np.flatnonzero(np.histogram(knots, self.cuts)[0] > 1)):
                return
            self.cuts = np.union1d(self.cuts, (self.cuts[full] + self.cuts[full + 1]) / 2)

    def _arguments(self, node: Expr) -> Iterator[Expr]:
        arguments = node.args
        if isinstance(node, sympy.Max | sympy.Min):
            arguments = [first - second for first, second in combinations(arguments, 2)]
        return (argument for argument in arguments if argument.has(self.variable))

    def _at(
        self, expression: Expr, points: np.ndarray, probe: np.ndarray | None = None
    ) -> np.ndarray:
        """Shaped (point, probe); or each point with its own `probe`."""
        used = {symbol: v for symbol, v in self.probes.items() if expression.has(symbol)}
        if probe is None:
            return evaluate(expression, {self.variable: points[:, None], **used})
        own = {symbol: values[probe] for symbol, values in used.items()}
        return evaluate(expression, {self.variable: points, **own})

    def _zeros(self, expression: Expr) -> np.ndarray:
        if not expression.has(self.variable):
            return np.zeros(0)
        points = self.points
        signs = np.sign(np.nan_to_num(self._at(expression, points)))
        cell, probe = np.nonzero(signs[:-1] != signs[1:])
        if not 0 < len(cell) * signs.shape[1] <= _MOST_VALUES:
            return np.zeros(0)
        low, high, before = points[cell], points[cell + 1], signs[cell, probe]
        # Few zeros are narrowed many times at once, as each evaluation has a fixed cost.
        bits = int(np.clip(np.log2(4096 / len(cell)), 1, 9))
        shares, each = np.linspace(0, 1, 2**bits + 1)[:, None], np.arange(len(cell))
        for _ in range(ceil(52 / bits)):
            ends = np.minimum(low + shares * (high - low), high)
            has_passed = np.sign(self._at(expression, ends[1:-1], probe)) != before
            first = np.vstack([has_passed, np.ones(len(cell), bool)]).argmax(axis=0)
            low, high = ends[first, each], ends[first + 1, each]
        return np.where(before == 0, low, high)

    def _halve(self, expression: Expr, *, phase: bool) -> None:
        for _ in range(_HALVINGS):
            cuts = self.cuts
            middles = (cuts[:-1] + cuts[1:]) / 2
            ends = self._at(expression, cuts)
            inner = middles if phase else np.append(middles, self.marks)
            if (len(cuts) + len(inner)) * ends.shape[1] > _MOST_VALUES:
                return
            cell = np.clip(np.searchsorted(cuts, inner) - 1, 0, len(middles) - 1)
            values, left, right = self._at(expression, inner), ends[cell], ends[cell + 1]
            if phase:
                coarse = np.abs(values - left) + np.abs(right - values) > _RADIANS
            else:
                share = ((inner - cuts[cell]) / np.diff(cuts)[cell])[:, None]
                every = np.ma.masked_invalid(np.append(values, ends))
                allowed = _SHARE_OF_RANGE * (every.max() - every.min()) + 1e-12 * abs(every).max()
                coarse = np.abs(values - left - share * (right - left)) > np.ma.filled(allowed, 0)
            split = np.unique(cell[coarse.any(axis=1)])
            if expression.has(*SWITCHES):
                beside = (
                    cuts.searchsorted(self.switches),
                    cuts.searchsorted(self.switches, "right"),
                )
                split = np.setdiff1d(split, np.subtract(beside, 1))
            if not len(split):
                return
            self.cuts = np.union1d(cuts, middles[split])
