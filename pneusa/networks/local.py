"""One small pointwise network for every equation."""

from collections.abc import Sequence
from copy import deepcopy
from functools import reduce
from itertools import product
from math import prod
from typing import Protocol, runtime_checkable

import torch
from jaxtyping import Float
from torch import Tensor, nn

from pneusa.errors import InputError
from pneusa.init_args import RemembersInitArgs
from pneusa.machine.sharing import ALONE, ProcessGroup
from pneusa.networks.normal_equations import solve_normal
from pneusa.solvers.closure import Features, Layout, Monomial
from pneusa.spaces.precision import in_full

Samples = Float[Tensor, "feature point"]

# Ridge weights, relative to each column's norm. Constant gates are nearly free and the MLP's
# cost most, so the simplest fit wins: it is the one that holds outside the training data.
_RIDGE_CONSTANT, _RIDGE_LINEAR, _RIDGE_HIDDEN = 1e-12, 1e-9, 1e-7
_ROWS_AT_ONCE = 4096
# For spread units: their slopes over the context's range, and the factor on their input weights.
_SLOPES, _INPUT_FACTORS = (4, 8, 16, 32), (0.3, 0.01)
# Keeps the second layer nearly linear, so that it passes the first one's steps on.
_SECOND_LAYER_FACTOR = 0.3
# Prior widths of the constant and affine gates, which make a cubic, and of the MLP's. The cubic
# wins wherever it fits as well, and it is what holds outside the observed range.
_WIDTH_CUBIC, _WIDTH_HIDDEN = 10.0, 0.03
# Terms with a derivative need more evidence, as they can destabilise modes that the data lack.
_NARROWER_WITH_DERIVATIVE = 0.1


@runtime_checkable
class LinearReadout(Protocol):
    """What a closure may offer so that least squares finishes its training; see `LocalClosure`.

    Its output is `output_scale` × Σ readout[target, term, gate] × term × gate.
    """

    def expand(self, points: Samples) -> tuple[Samples, Samples, Tensor]: ...
    def slopes(self, terms: Samples, basis: Samples, readout: Tensor) -> Tensor: ...
    def current_readout(self) -> Tensor: ...
    def set_readout(self, readout: Tensor) -> None: ...
    def prior_widths(self, has_derivative: Tensor | None) -> Tensor: ...
    def calibrate(self, points: Samples, wanted: Samples) -> None: ...
    def spread_units(
        self, points: Samples, wanted: Samples, weights: Tensor, processes: ProcessGroup
    ) -> None: ...
    def hold_units(self) -> None: ...
    def support(self, wanted: Sequence[Sequence[Monomial]]) -> Tensor | None: ...
    def solve_readout(
        self,
        points: Samples,
        wanted: Samples,
        weights: Tensor,
        support: Tensor | None,
        processes: ProcessGroup,
    ) -> float: ...
    def resume_training(self) -> None: ...


def linear_readout(closure: object) -> LinearReadout | None:
    return closure if isinstance(closure, LinearReadout) else None


class LocalClosure(nn.Module, RemembersInitArgs):
    """A pointwise closure, Σ gate × term, where the terms are the inputs and their products.

    The gates are an affine function and an MLP of the inputs and the context. They start at zero,
    and the output vanishes with the inputs.

    Args:
        width: Units in each of the MLP's two hidden layers. By default 32 on one axis, and 16
            on more, where its cost counts; and if the terms and the affine gates hold all that
            is wanted, least squares leaves the MLP out.
    """

    scale: Tensor
    output_scale: Tensor
    solved_readout: Tensor
    is_solved: Tensor
    pairs: Tensor
    units: Tensor

    def __init__(self, width: int | None = None) -> None:
        super().__init__()
        if width is not None and width < 1:
            raise InputError(f"model.closure.width must be at least 1, not {width}.")
        self._asked_width = width

    def build(self, layout: Layout) -> None:
        self.width = self._asked_width or (32 if len(layout.axes) == 1 else 16)
        self.inputs, targets = len(layout.inputs), len(layout.targets)
        features = self.inputs + len(layout.context)
        self.register_buffer(
            "pairs", torch.triu_indices(self.inputs, self.inputs), persistent=False
        )
        self.register_buffer("units", torch.eye(features, self.inputs), persistent=False)
        terms = self.inputs + self.pairs.shape[1]
        self.first = nn.Linear(features, self.width)
        self.second = nn.Linear(self.width, self.width)
        nn.init.normal_(self.first.weight, std=2 / features**0.5)
        nn.init.xavier_normal_(self.second.weight)
        self.readout = nn.Parameter(torch.zeros(targets, terms, 1 + features + self.width))
        self.register_buffer("scale", torch.ones(features, 1))
        self.register_buffer("output_scale", torch.ones(targets, 1))
        # Kept beside the optimiser's readout, so that training can resume as if unbroken.
        self.register_buffer("solved_readout", torch.zeros_like(self.readout))
        self.register_buffer("is_solved", torch.tensor(False))
        self._use_solved = False
        # For a solved readout without the MLP: each target's weights and products of features.
        self._polynomial: list[list[tuple[float, Monomial]]] | None = None
        self.register_load_state_dict_post_hook(
            lambda module, _: module._set_solved(module.is_solved)
        )

    def forward(self, features: Features) -> Float[Tensor, "target *batch_and_space"]:
        if self._polynomial is not None:
            values = [*features.inputs.values(), *features.context.values()]
            sums = [_sum_of_products(products, values) for products in self._polynomial]
            return sums[0][None] if len(sums) == 1 else torch.stack(sums)
        stacked = features.stacked()
        terms, basis, scale = self.expand(stacked.flatten(1))
        readout = self.current_readout()
        gates = in_full(torch.matmul, readout.flatten(0, 1), basis).unflatten(0, readout.shape[:2])
        return ((gates * terms).sum(dim=1) * scale).unflatten(1, stacked.shape[1:])

    @torch.no_grad()
    def calibrate(self, points: Samples, wanted: Samples) -> None:
        """Scales the features and the output to about one, from a sample of training points."""
        for buffer, values in ((self.scale, points), (self.output_scale, wanted)):
            largest = values.abs().amax(dim=1, keepdim=True)
            buffer.copy_(torch.where(largest > 0, largest, 1))

    @torch.no_grad()
    def spread_units(
        self, points: Samples, wanted: Samples, weights: Tensor, processes: ProcessGroup = ALONE
    ) -> None:
        """Spaces the first layer's units evenly over the context, at the slope that fits best.

        As drawn, they can't follow a gate that turns more than once or twice in that range.
        """
        drawn = deepcopy(self.state_dict())
        on_inputs, directions = drawn["first.weight"].tensor_split([self.inputs], dim=1)
        directions = directions * directions[:, :1].sign()
        low, high = (directions @ (points / self.scale)[self.inputs :]).aminmax(dim=1)
        span = torch.where(high > low, high - low, 1)
        centres = low / span + (torch.arange(self.width).to(low) + 0.5) / self.width
        candidates = [drawn] + [
            drawn
            | {
                "first.weight": torch.cat(
                    [factor * on_inputs, slope * directions / span[:, None]], dim=1
                ),
                "first.bias": -slope * centres,
                "second.weight": _SECOND_LAYER_FACTOR * drawn["second.weight"],
            }
            for slope, factor in product(_SLOPES, _INPUT_FACTORS)
        ]

        def misfit(candidate: dict[str, Tensor]) -> float:
            self.load_state_dict(candidate)
            return self._best_readout(points, wanted, weights, processes)[1]

        self.load_state_dict(min(candidates, key=misfit))

    def support(self, wanted: Sequence[Sequence[Monomial]]) -> Tensor | None:
        """The readout's weights that make these products for each target, without the MLP.

        None if one is out of their reach, or if an MLP of some width was asked for.
        """
        places = {}
        for (term, factors), gate in product(enumerate(self._terms()), range(1 + len(self.scale))):
            # A constant gate is the simpler way to a product that there are two ways to.
            if (key := _gated(factors, gate)) not in places or not gate:
                places[key] = term, gate
        if self._asked_width or any(key not in places for keys in wanted for key in keys):
            return None
        support = torch.zeros(self.readout.shape, dtype=torch.bool)
        for weights, keys in zip(support, wanted, strict=True):
            for key in keys:
                weights[places[key]] = True
        return support

    @torch.no_grad()
    def solve_readout(
        self,
        points: Samples,
        wanted: Samples,
        weights: Tensor,
        support: Tensor | None = None,
        processes: ProcessGroup = ALONE,
    ) -> float:
        """The output is linear in the readout, so weighted least squares gives the best one.

        Returns the share of `wanted` that it misses. With a `support`, all other weights are zero.
        """
        if support is None:
            readout, squares = self._best_readout(points, wanted, weights, processes)
            self.set_readout(readout)
            size = float((wanted / self.output_scale * weights).double().norm())
            return max(squares, 0) ** 0.5 / (size or 1.0)
        terms, basis, _ = (part.double().cpu() for part in self.expand(points))
        scaled, weights = (wanted / self.output_scale).double().cpu(), weights.double().cpu()
        readout = terms.new_zeros(support.shape)
        for row, used, values in zip(readout, support, scaled * weights, strict=True):
            term, gate = used.nonzero().T
            design = terms[term] * basis[gate] * weights
            moments = design @ values[:, None]
            row[used] = solve_normal(design @ design.T, moments, _RIDGE_CONSTANT).flatten()
        self.set_readout(readout)
        misses = ((readout @ basis * terms).sum(dim=1) - scaled) * weights
        return float(misses.norm()) / (float((scaled * weights).norm()) or 1.0)

    def hold_units(self) -> None:
        """Drops the spread units' gradient: Adam would bend them to the training trajectory."""
        self.first.zero_grad()

    def current_readout(self) -> Tensor:
        """That of least squares if there is one, and else the optimiser's."""
        return self.solved_readout if self._use_solved else self.readout

    @torch.no_grad()
    def set_readout(self, readout: Tensor) -> None:
        self.solved_readout.copy_(readout)
        self._set_solved(True)

    def resume_training(self) -> None:
        self._set_solved(False)

    def prior_widths(self, has_derivative: Tensor | None) -> Tensor:
        """How large each weight of the readout may be.

        Given which inputs hold a derivative, the widths favour a cubic without derivatives.
        """
        widths = torch.full(self.readout.shape, _WIDTH_CUBIC, dtype=torch.float64)
        if has_derivative is not None:
            widths[..., -self.width :] = _WIDTH_HIDDEN
            terms = torch.cat([has_derivative, has_derivative[self.pairs.cpu()].any(dim=0)])
            gates = nn.functional.pad(has_derivative, (1, widths.shape[2] - 1 - self.inputs))
            widths[:, terms[:, None] | gates] *= _NARROWER_WITH_DERIVATIVE
        return widths

    def _best_readout(
        self, points: Samples, wanted: Samples, weights: Tensor, processes: ProcessGroup
    ) -> tuple[Tensor, float]:
        """The readout, and the sum of squares that it leaves, the ridge's included."""
        targets, terms, gates = self.readout.shape
        gram = points.new_zeros(terms * gates, terms * gates, dtype=torch.float64)
        moments = gram.new_zeros(terms * gates, targets)
        scaled = wanted / self.output_scale * weights
        for start in range(0, points.shape[1], _ROWS_AT_ONCE)[processes.rank :: processes.size]:
            rows = slice(start, start + _ROWS_AT_ONCE)
            term, basis, _ = self.expand(points[:, rows])
            design = ((term * weights[rows]).double()[:, None] * basis.double()).flatten(0, 1)
            gram += design @ design.T
            moments += design @ scaled[:, rows].double().T
        gram, moments = processes.sum(gram), processes.sum(moments)
        ridge = [_RIDGE_CONSTANT, *[_RIDGE_LINEAR] * len(self.scale), *[_RIDGE_HIDDEN] * self.width]
        solution = solve_normal(gram, moments, gram.new_tensor(ridge * terms))
        misfit = scaled.double().square().sum() - (solution * moments).sum()
        return solution.T.reshape(targets, terms, gates), float(misfit)

    def _set_solved(self, solved: bool | Tensor) -> None:
        # Mirrored in a Python flag, as reading the buffer would stall a GPU at every call.
        self._use_solved = bool(solved)
        self.is_solved.fill_(self._use_solved)
        is_polynomial = self._use_solved and not self.solved_readout[..., -self.width :].any()
        self._polynomial = self._products() if is_polynomial else None

    def _products(self) -> list[list[tuple[float, Monomial]]]:
        """The solved readout's weights that are not zero, with the scales multiplied in."""
        readout = self.solved_readout.cpu().double() * self.output_scale.cpu().double()[..., None]
        scale, terms = self.scale.flatten().tolist(), self._terms()

        def unscaled(weights: Tensor, term: int, gate: int) -> tuple[float, Monomial]:
            factors = _gated(terms[term], gate)
            return float(weights[term, gate]) / prod(scale[i] for i in factors), factors

        return [[unscaled(row, *place) for place in row.nonzero().tolist()] for row in readout]

    def _terms(self) -> list[Monomial]:
        return [*((i,) for i in range(self.inputs)), *map(tuple, self.pairs.T.tolist())]

    def expand(self, points: Samples) -> tuple[Samples, Samples, Tensor]:
        """The terms, the functions that the gates are sums of, and the output's scale."""
        scaled = points / self.scale
        inputs = scaled[: self.inputs]
        products = inputs.index_select(0, self.pairs[0]) * inputs.index_select(0, self.pairs[1])
        hidden = in_full(torch.addmm, self.first.bias[:, None], self.first.weight, scaled).tanh_()
        hidden = in_full(torch.addmm, self.second.bias[:, None], self.second.weight, hidden).tanh_()
        basis = torch.cat([torch.ones_like(scaled[:1]), scaled, hidden])
        return torch.cat([inputs, products]), basis, self.output_scale

    def slopes(
        self, terms: Samples, basis: Samples, readout: Tensor
    ) -> Float[Tensor, "target feature sample"]:
        """∂ output / ∂ feature at the points of an expansion.

        The chain rule is written out, as a traced step can hold no call of autograd.
        """
        sizes = [1, len(self.scale), self.width]
        (_, scaled, second), gates = basis.split(sizes), readout @ basis
        _, by_scaled, by_second = (readout.transpose(1, 2) @ terms).split(sizes, dim=1)
        first = torch.addmm(self.first.bias[:, None], self.first.weight, scaled).tanh()
        by_first = self.second.weight.T @ (by_second * (1 - second**2))
        by_scaled = by_scaled + self.first.weight.T @ (by_first * (1 - first**2))
        by_inputs, by_products = gates.split([self.inputs, self.pairs.shape[1]], dim=1)
        for factor, other in ((0, 1), (1, 0)):
            places = self.units.index_select(1, self.pairs[factor])
            by_scaled = by_scaled + places @ (
                by_products * terms.index_select(0, self.pairs[other])
            )
        return (by_scaled + self.units @ by_inputs) * self.output_scale[..., None] / self.scale


def _gated(term: Monomial, gate: int) -> Monomial:
    """A term times an affine gate: the constant, or one feature."""
    return tuple(sorted((*term, gate - 1))) if gate else term


def _sum_of_products(products: Sequence[tuple[float, Monomial]], values: list[Tensor]) -> Tensor:
    total = torch.zeros_like(values[0])
    for weight, (first, *others) in products:
        if others:
            rest = reduce(torch.mul, (values[index] for index in others))
            total = torch.addcmul(total, values[first], rest, value=weight)
        else:
            total = torch.add(total, values[first], alpha=weight)
    return total
