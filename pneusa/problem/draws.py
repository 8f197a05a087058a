"""Numbers that each state draws for itself."""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from pneusa.errors import InputError
from pneusa.problem.settings import Scope, is_list, mapping

MAX_STATES = 1_000_000


class Distribution(NamedTuple):
    """`uniform` or `log_uniform` between two limits, or `normal` with a mean and a deviation."""

    kind: str
    first: float
    second: float

    @classmethod
    def read(cls, spec: Any, setting: str, scope: Scope) -> "Distribution":
        """From {kind: [first, second]}. A bare pair is uniform."""
        if not isinstance(spec, Mapping):
            return cls("uniform", *scope.interval(spec, setting))
        if len(mapping(spec, setting, ["uniform", "log_uniform", "normal"])) != 1:
            raise InputError(f"{setting} must have one key: uniform, log_uniform or normal.")
        [(kind, pair)] = spec.items()
        setting = f"{setting}.{kind}"
        if kind == "normal":
            if not is_list(pair) or len(pair) != 2:
                raise InputError(f"{setting} must be [mean, standard deviation], not {pair!r}.")
            deviation = scope.positive(pair[1], f"{setting}'s standard deviation")
            return cls(kind, scope.number(pair[0], setting), deviation)
        low, high = scope.interval(pair, setting)
        if kind == "log_uniform" and low <= 0:
            raise InputError(f"{setting} must be between positive numbers, but starts at {low:g}.")
        return cls(kind, low, high)

    def __call__(self, rng: np.random.Generator) -> float:
        if self.kind == "log_uniform":
            return float(np.exp(rng.uniform(np.log(self.first), np.log(self.second))))
        return (rng.normal if self.kind == "normal" else rng.uniform)(self.first, self.second)


def draw(
    parameters: Mapping[str, Distribution],
    constants: Mapping[str, Distribution],
    seed: int,
    count: int,
) -> dict[str, torch.Tensor]:
    """State i is the same whatever the count, and a constant's draws whatever the others."""
    streams = [(parameters, list[int]())] * bool(parameters)
    streams += [({name: own}, [zlib.crc32(name.encode())]) for name, own in constants.items()]
    values: dict[str, torch.Tensor] = {}
    for named, key in streams:
        generators = (np.random.default_rng([seed, i, *key]) for i in range(count))
        rows = [[distribution(rng) for distribution in named.values()] for rng in generators]
        values |= dict(zip(named, torch.tensor(np.array(rows)).unbind(1), strict=True))
    return values
