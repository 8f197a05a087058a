"""Small runs that several test files share."""

import json

import yaml

from pneusa.app import run

QUIET = ["--trainer.enable_progress_bar=false", "--save_figures=false"]

# Nonlinear, with a background coarse enough to leave a closure something to learn.
SMALL = {
    "equations": {"u": "nu*u_xx - u*u_x"},
    "constants": {"nu": 0.1},
    "axes": {"x": {"range": [0, "2*pi"], "points": 48, "boundary": "periodic"}},
    "initial": {"u": "sin(x) + 0.3*cos(2*x)"},
    "t_train": 1,
    "t_end": 1.5,
    "outputs": 16,
    "background_modes": 7,
}


def write_config(path, model=None, trainer=None, model_class="PNeuSA", **data):
    config = {
        "model": {
            "class_path": f"pneusa.models.{model_class}",
            "init_args": {"substeps": 2, **(model or {})},
        },
        "data": {"class_path": "pneusa.data.Custom", "init_args": SMALL | data},
        "trainer": {"max_steps": 5, **(trainer or {})},
    }
    path.write_text(yaml.safe_dump(config))
    return path


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


def launch(command, config, out, *flags):
    """Runs in this process, and returns the metrics."""
    run([command, f"--config={config}", f"--out={out}", *QUIET, *map(str, flags)])
    return metrics_of(out)
