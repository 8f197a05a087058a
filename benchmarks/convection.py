"""The time to the Nusselt number of convection between rigid plates, here and in Dedalus.

Each side takes the setting that `--search` found fastest, of those that reach it by t = 1.
"""

import argparse
import json
import subprocess
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import torch

from pneusa import Simulator, config
from pneusa.errors import BlowUpError
from pneusa.spaces.polynomials import Legendre

# Points along x and z, steps, the scheme, and for Dedalus its dealiasing.
Setting = Sequence[Any]
# For each setting, the Nusselt number and the seconds to set up and to solve.
Side = Callable[[Sequence[Setting]], list[list[float]]]

NUSSELT, TOLERANCE = 2.65250, 1e-4
_BEST = {"pneusa": (16, 22, 240, "expeuler"), "Dedalus": (16, 22, 180, "SBDF1", 1)}
_GRIDS = [(14, 22), (16, 22), (18, 22), (18, 24)]
_STEPS = [160, 180, 200, 240, 300]
_SCHEMES: dict[str, list[Setting]] = {
    "pneusa": [("expeuler",)],
    "Dedalus": [("SBDF1", 1), ("RK111", 1)],
}
_REPEATS = 5


def ours(settings: Sequence[Setting]) -> list[list[float]]:
    data, results = config.read(config.find("examples/convection"))["data"]["init_args"], []
    for nx, nz, steps, scheme in settings:
        started = process_time()
        sim = Simulator(
            **{key: data[key] for key in ("equations", "definitions", "constants", "boundaries")},
            axes={name: data["axes"][name] | {"points": n} for name, n in (("x", nx), ("z", nz))},
            integrator=scheme,
            substeps=steps,
        )
        x, z, across = sim.coords["x"][:, None], sim.coords["z"], sim.problem.axes[1]
        assert isinstance(across, Legendre)
        state = {"T": 1 - z + 0.1 * torch.cos(3.117 * x) * torch.sin(np.pi * z), "psi": 0}
        built = process_time()
        try:
            nusselt = -(sim(state, [0, 1])["T"][1].numpy() @ across.matrix(1)[0]).mean()
        except BlowUpError:
            nusselt = np.nan
        results.append([nusselt, built - started, process_time() - built])
    return results


def dedalus(python: str, settings: Sequence[Setting]) -> list[list[float]]:
    script = Path(__file__).parent / "contenders" / "dedalus_rolls.py"
    command = [python, str(script), json.dumps(settings)]
    return json.loads(
        subprocess.run(command, check=True, capture_output=True).stdout.splitlines()[-1]
    )


def search(name: str, side: Side) -> Setting:
    """The fastest setting that reaches the number, with each scheme at its fewest steps."""
    found: list[tuple[float, Setting]] = []
    for scheme in _SCHEMES[name]:
        for steps in _STEPS:
            settings = [(*grid, steps, *scheme) for grid in _GRIDS]
            pairs = zip(settings, side(settings), strict=True)
            if good := [(r[2], s) for s, r in pairs if abs(r[0] - NUSSELT) < TOLERANCE]:
                found += good
                break
    if not found:
        raise SystemExit(f"No setting of {name} reaches the Nusselt number.")
    return min(found, key=lambda pair: pair[0])[1]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.convection", description=__doc__)
    parser.add_argument("python", help="a Python that has Dedalus")
    parser.add_argument("--search", action="store_true", help="tune both sides again")
    options = parser.parse_args()
    torch.set_num_threads(1)
    sides: dict[str, Side] = {"pneusa": ours, "Dedalus": partial(dedalus, options.python)}
    print("| | Setting | Nu | First set-up and solve | Set-up | Solve |\n|---|---|---|---|---|---|")
    for name, side in sides.items():
        setting = search(name, side) if options.search else _BEST[name]
        results = np.array(side([setting] * _REPEATS))
        if not abs(results[:, 0] - NUSSELT).max() < TOLERANCE:
            raise SystemExit(f"{name} gives {results[0, 0]} with {setting}. Pass --search.")
        seconds = " | ".join(f"{s:.2f} s" for s in (results[0, 1:].sum(), *results[:, 1:].min(0)))
        print(f"| {name} | {setting} | {results[0, 0]:.5f} | {seconds} |", flush=True)


if __name__ == "__main__":
    main()
