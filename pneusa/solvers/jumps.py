"""The derivative of a solve by the time at which its equation jumps.

If the rate jumps from F⁻ to F⁺ at a time T that depends on the parameters, moving T by δT moves the
state by (F⁻ − F⁺) δT. That is the saltation of hybrid systems (Hiskens and Pai, 2000). For a switch
at g(t) = 0, δT = −g / ∂t g. This is zero on the switch, so it changes derivatives and no value.
"""

from collections.abc import Collection
from functools import lru_cache

import sympy
from sympy import Expr, S

from pneusa.equations.equation import Expressions, in_background
from pneusa.equations.operators import STEPS, TIME, PowerOrZero, rate_of
from pneusa.solvers.system import System
from pneusa.values import is_live


def saltation(system: System, width: float) -> System | None:
    """A system whose explicit terms are that change, across `width` about the time of a jump.

    None if no jump's time depends on a tensor that carries a derivative.
    """
    problem, state = system.discrete.problem, system.discrete.equation.state
    if not any(map(is_live, problem.parameters().values())):
        return None
    unknown = (*state, *map(in_background, state))
    changes = _changes(system.explicit, unknown, float(f"{width / 2:.1e}"))
    return System(system.discrete, changes, system.modes, system.background) if changes else None


@lru_cache(maxsize=32)
def _changes(rates: Expressions, unknown: Collection[Expr], reach: float) -> Expressions | None:
    whole = sympy.Tuple(*rates)
    switches = [
        node
        for node in sorted(whole.atoms(*STEPS), key=sympy.default_sort_key)
        if node.has(TIME) and node.free_symbols != {TIME} and not node.has(*unknown)
    ]
    before, after = ({s: s.xreplace({TIME: TIME + d}) for s in switches} for d in (-reach, reach))
    sides, changes = dict(before), [S.Zero] * len(rates)
    # One at a time, so that switches at the same time each count once.
    for switch in switches:
        argument, earlier = switch.args[0], whole.xreplace(sides)
        sides[switch] = after[switch]
        delay = -argument * PowerOrZero(rate_of(argument), -1)
        delay *= sympy.sign(after[switch] - before[switch]) ** 2
        for row, (old, new) in enumerate(zip(earlier, whole.xreplace(sides), strict=True)):
            changes[row] += delay * (old - new)
    return tuple(changes) if switches else None
