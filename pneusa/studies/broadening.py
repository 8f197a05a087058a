"""How much of the Klein–Gordon initial state, and of its sine, the first modes hold."""

MODE_COUNTS = (31, 51, 75, 101)


def retained_energy() -> dict[str, dict[str, float]]:
    """Percentages of the sine-series energy, by number of modes."""
    import numpy as np
    from scipy.fft import dst

    from pneusa.data import KleinGordon

    displacement = np.asarray(KleinGordon().problem.initial_values(), dtype=float)[0, 0]
    energies = {
        "state": dst(displacement, type=1) ** 2,
        "forcing": dst(np.sin(displacement), type=1) ** 2,
    }
    return {
        str(modes): {
            name: float(100 * energy[:modes].sum() / energy.sum())
            for name, energy in energies.items()
        }
        for modes in MODE_COUNTS
    }
