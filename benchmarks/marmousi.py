"""Full-waveform inversion of `marmousi.nc`, and the cost of its gradient beside deepwave's.

python -m benchmarks.marmousi FILE inversion --out RUN
python -m benchmarks.marmousi FILE gradient
"""

import argparse
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

import pneusa
from pneusa.data import Custom
from pneusa.errors import BlowUpError
from pneusa.inverse.derivatives import adjoints
from pneusa.inverse.fit import Fit, Residual
from pneusa.inverse.layout import Layout
from pneusa.inverse.noise import root_mean_square
from pneusa.models import Direct
from pneusa.solvers.time_grid import Stepping

MATCH, DEPTH = 0.01, 1200


def survey(
    path: Path, speed: str, spacing: float = 50, layers: tuple[int, int] = (16, 16)
) -> Custom:
    with xr.open_dataset(path) as file:
        sources = file.source_x.values.tolist()
    axes = {
        name: {
            "range": [0, end],
            "points": round(end / spacing) + 1,
            "boundary": "open",
            "layer": n,
        }
        for name, end, n in zip("xz", (4000, 1600), layers, strict=True)
    }
    return Custom(
        equations={"u_tt": "c^2*(laplace(u) + dirac(x - xs)*dirac(z - 40)*ricker)"},
        definitions={"s": "(5*pi*(t - 0.3))^2", "ricker": "(1 - 2*s)*exp(-s)"},
        constants={"xs": sources},
        coefficients={"c": {"path": path, "array": speed}},
        axes=axes,
        initial={"u": 0, "u_t": 0},
        t_end=2.4,
        outputs=25,
        learn=["c"],
        priors={"c": {"bounds": [1400, 5000]}},
        observations={"path": path, "fields": ["u"], "coords": {"x": "sensor_x", "z": "sensor_z"}},
    )


def inversion(path: Path, out: Path) -> None:
    started = perf_counter()
    metrics = pneusa.solve(survey(path, "c_start"), Direct(tolerance=1e-3), out=out).metrics
    seconds, learned = perf_counter() - started, xr.load_dataset(out / "learned.nc")
    truth = xr.load_dataset(path).c_true.sel(z=slice(0, DEPTH))
    for name in ("c_start", "c"):
        error = learned[name].interp(x=truth.x, z=truth.z, method="cubic") - truth
        print(f"{name} is {np.linalg.norm(error) / np.linalg.norm(truth):.2%} off above {DEPTH} m")
    inside = abs(error) < 2 * learned.c_std.interp(x=truth.x, z=truth.z)
    print(f"The truth is within two standard errors at {float(inside.mean()):.0%} of those points")
    print(f"The records are missed by {metrics['fit']['error']['direct']:.2%}; {seconds:.0f} s")


# A setting's misfit at the true speed, and a function that takes a gradient there.
Contender = tuple[float, Callable[[], object]]


def ours(path: Path, spacing: float, layers: tuple[int, int], step: float) -> Contender:
    data = survey(path, "c_true", spacing, layers)
    assert data.observations is not None
    stepping = Stepping("rk4", step)
    fit = Fit.of(data.problem, data.observations, stepping, data.priors)
    residual = Residual(replace(fit, dtype=torch.float32, fewest_steps=1))
    values = residual.values(fit.theta)
    return root_mean_square(values), lambda: adjoints(residual, fit.theta, Layout(fit), [values])


def deepwave(path: Path, spacing: float, order: int, layer: int, substeps: int) -> Contender:
    from deepwave import scalar
    from deepwave.location_interpolation import Hicks

    file = xr.load_dataset(path)
    mesh = {name: np.arange(0, end + 1, spacing) for name, end in (("x", 4000), ("z", 1600))}
    speed = torch.tensor(file.c_true.interp(mesh).values, dtype=torch.float32)
    step = float(file.t[1]) / substeps
    phase = (5 * np.pi * (np.arange(len(file.t) * substeps) * step - 0.3)) ** 2
    wavelet = torch.tensor(-(1 - 2 * phase) * np.exp(-phase) / spacing**2, dtype=torch.float32)
    # Margins of held speed leave room for the stencils of points that are off the grid.
    margin = 0 if 40 % spacing == 0 else 3

    def places(x: np.ndarray) -> Any:
        cells = np.stack(np.broadcast_arrays(x, 40.0), axis=-1) / spacing + margin
        return Hicks(torch.tensor(cells, dtype=torch.float32))

    sources = places(file.source_x.values[:, None])
    sensors = places(np.tile(file.sensor_x.values, (len(file.source_x), 1)))
    records = torch.tensor(file.u.values).mT

    def misses(speed: Tensor) -> Tensor:
        found = scalar(
            torch.nn.functional.pad(speed[None], [margin] * 4, mode="replicate")[0],
            spacing,
            step,
            source_amplitudes=sources.source(wavelet.expand(len(records), 1, -1)),
            source_locations=sources.get_locations(),
            receiver_locations=sensors.get_locations(),
            accuracy=order,  # type: ignore[arg-type, unused-ignore]
            pml_width=layer,
            pml_freq=5.0,
            model_gradient_sampling_interval=substeps,
        )[-1]
        found = sensors.receiver(found)[..., ::substeps]
        return (found - records).nan_to_num() / records.nan_to_num().norm()

    def gradient() -> None:
        misses(speed.clone().requires_grad_()).square().sum().backward()

    return float(misses(speed).norm()), gradient


def gradient(path: Path) -> None:
    """Each one's fastest gradient among the settings that match the records."""
    # Otherwise the zeros ahead of a front would slow the finite differences down.
    torch.set_flush_denormal(True)
    # The cheaper settings that were tried miss the records by over 1%.
    our_settings = [(44.5, (8, 12), 0.006)]
    their_settings = [(20, 4, 10, 7), (20, 6, 6, 7)]
    best: dict[str, float] = {}
    for make, settings in ((ours, our_settings), (deepwave, their_settings)):
        for setting in settings:
            try:
                misfit, take = make(path, *setting)
            except BlowUpError:
                continue
            seconds = np.inf
            for _ in range(4 * (misfit <= MATCH)):
                started = perf_counter()
                take()
                seconds = min(seconds, perf_counter() - started)
            best[make.__name__] = min(best.get(make.__name__, np.inf), seconds)
            print(f"{make.__name__} {setting}: misfit {misfit:.2%}, {seconds:.2f} s", flush=True)
    print(f"deepwave's time over ours: {best['deepwave'] / best['ours']:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("case", choices=["inversion", "gradient"])
    parser.add_argument("--out", type=Path, default=Path("runs/marmousi"))
    arguments = parser.parse_args()
    if arguments.case == "inversion":
        inversion(arguments.file, arguments.out)
    else:
        gradient(arguments.file)


if __name__ == "__main__":
    main()
