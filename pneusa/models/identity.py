"""What a model's weights were made for, so that they are never used for something else."""

from collections.abc import Mapping

from torch import Tensor, nn

from pneusa.errors import InputError
from pneusa.problem.problem import Problem


def identify(model: nn.Module, network: nn.Module | None, problem: Problem) -> dict[str, str]:
    """The grid's size, the horizon and the initial state are left out: they may change."""
    equation = problem.equation
    return {
        "model": type(model).__name__,
        "equation": equation.signature(),
        "boundaries": ", ".join(f"{axis.name} {axis.boundary}" for axis in problem.axes),
        "background coefficients": ", ".join(map(str, equation.replaced)) or "none",
        "network": "none" if network is None else type(network).__name__,
    }


def check_identity(trained: Mapping[str, str], wanted: Mapping[str, str]) -> None:
    for part, value in wanted.items():
        if trained.get(part) != value:
            raise InputError(
                f"The checkpoint differs from this run in its {part}:\n"
                f"  checkpoint: {trained.get(part)}\n  this run:   {value}\n"
                "Use the config.yaml of the run that wrote it, or train anew."
            )


def check_shapes(trained: Mapping[str, Tensor], wanted: Mapping[str, Tensor]) -> None:
    for name in (*wanted, *trained):
        there, here = (tuple(w[name].shape) if name in w else "absent" for w in (trained, wanted))
        if there != here:
            raise InputError(
                f"The checkpoint's network has another shape: {name} is {there} there and {here} "
                "here. Use the same network settings (and, for a spectral network, the same "
                "points), or train anew."
            )
