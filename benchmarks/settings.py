"""Each contender's candidate grids and steps.

They come from scans with `python -m benchmarks.search`: for each error of interest, the smallest
grid that reaches it, then the cheapest integrator and longest step that keep it. A few more show
the trend. Errors are measured anew in every run, so a stale entry shows.
"""

from benchmarks.tasks import Setting

# The errors at which each task's peer is compared.
PEER_ERRORS = {"klein_gordon": (1e-3, 1e-5), "burgers": (1e-3, 1e-5), "wave": (1e-3, 2e-4)}

# The paper's grid and step, with a correct RK4.
PAPER = {
    "klein_gordon": Setting(201, "rk4", 0.015),
    "burgers": Setting(201, "rk4", 0.005),
    "wave": Setting(201, "rk4", 0.01),
}

# The fastest ε=0 solve that is as accurate as the plain baseline's, with the same background.
STRUCTURED = {
    "klein_gordon": Setting(135, "etdrk4", 0.045),
    "burgers": Setting(225, "etdrk4", 0.04),
    "wave": Setting((96, 112), "rkn4", 0.03),
}

# A local closure runs on any grid, so it is trained on a cheap one: the data's arguments, the
# integrator, and the setting at which the closure is then scored against the paper's reference.
CLOSURE_TRAINING = {
    "klein_gordon": ({}, "etdrk4", Setting(201, "etdrk4", 0.015)),
    "burgers": (
        {"points": 192, "output_interval": 0.04, "t_train": 1},
        "etdrk4",
        Setting(200, "etdrk4", 0.04),
    ),
    "wave": ({"points": 129, "output_interval": 0.02}, "rk4", Setting(129, "rk4", 0.02)),
    "kdv": ({}, "etdrk4", Setting(96, "etdrk4", 0.005)),
}

_KLEIN_GORDON = [Setting(115, "etdrk4", 0.03), Setting(191, "etdrk4", 0.015)]
_BURGERS = [Setting(192, "etdrk4", 0.06), Setting(360, "etdrk4", 1 / 60)]
_KDV = [Setting(64, "etdrk4", 0.01), Setting(96, "etdrk4", 0.004)]
_WAVE = [Setting((100, 128), "rkn4", 0.025), Setting((96, 144), "rkn4", 0.03)]

WORK_PRECISION = {
    "klein_gordon": {
        "background": [Setting(127, "etdrk4", 0.06)],
        "structured": _KLEIN_GORDON,
        "closure": _KLEIN_GORDON,
        "direct": [*_KLEIN_GORDON, Setting(119, "rk4", 0.015)],
        "peer": [Setting(2700, "rk4", 0.00375), Setting(6000, "rk4", 0.0015)],
    },
    "burgers": {
        "background": [Setting(80, "etdrk4", 0.1)],
        "structured": [Setting(128, "etdrk4", 0.05), Setting(192, "etdrk4", 0.05)],
        "closure": [Setting(192, "etdrk4", 0.04)],
        "direct": [
            *_BURGERS,
            Setting(192, "etdrk4", 0.005),
            Setting(256, "etdrk4", 0.025),
        ],
        "peer": [*_BURGERS, Setting(192, "etdrk3", 0.04)],
    },
    "wave": {
        "background": _WAVE[:1],
        "structured": _WAVE,
        "closure": _WAVE,
        "direct": [*_WAVE, Setting((112, 208), "rkn4", 0.02)],
        "peer": [
            Setting(141, "fd8", 0.005),
            Setting(171, "fd8", 0.0025),
            Setting(231, "fd8", 0.001),
            Setting(281, "fd8", 0.000625),
        ],
    },
    "kdv": {
        "background": _KDV[:1],
        "structured": _KDV,
        "closure": _KDV,
        "direct": _KDV,
    },
}

# Settings that only fill in a curve of error against time.
FOR_CURVES = {
    Setting(6000, "rk4", 0.0015),
    Setting(192, "etdrk4", 0.005),
    Setting(256, "etdrk4", 0.025),
    Setting(141, "fd8", 0.005),
    Setting(281, "fd8", 0.000625),
}
