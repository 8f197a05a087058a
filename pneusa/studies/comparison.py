"""A table of our values beside the paper's, and the verdict on each."""

import math
from dataclasses import dataclass, field

RELATIVE_TOLERANCE = 0.05
# Gains this close to 1 neither help nor hurt.
NEUTRAL_GAIN = 0.05


@dataclass(frozen=True)
class Value:
    mean: float
    deviation: float | None = None
    interval: tuple[float, float] | None = None
    p_value: float | None = None
    # Of the runs behind a mean: a target is met only if each of them meets it.
    lowest: float = math.inf

    def __str__(self) -> str:
        text = number_text(self.mean)
        if self.deviation is not None:
            text += f" ± {number_text(self.deviation, digits=2)}"
        if self.interval is not None:
            text += f" [{self.interval[0]:.3f}, {self.interval[1]:.3f}]"
        if self.p_value is not None:
            text += f", p = {number_text(self.p_value)}"
        return text


@dataclass(frozen=True)
class Coverage:
    """The runs behind a value, against those that the full budget has."""

    done: int
    full: int
    failed: int = 0
    seeds: tuple[int, ...] = ()
    changed: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    planned: int = 1

    @property
    def cuts(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.changed + self.left_out))

    def __str__(self) -> str:
        share = f"{self.done} of {self.full}" if self.done < self.full else str(self.done)
        text = f"{share} run{'s' * (self.full != 1)}"
        if self.seeds:
            text += f", seed{'s' * (len(self.seeds) > 1)} {', '.join(map(str, self.seeds))}"
        return text + (f", {self.failed} failed" if self.failed else "")


@dataclass(frozen=True)
class Entry:
    ours: Value | None
    paper: Value | None
    coverage: Coverage
    judge: str = "value"
    target: float | None = None
    undefined: bool = False
    smaller_domain: bool = False

    @property
    def budget(self) -> str:
        if self.coverage.cuts and self.smaller_domain:
            return "smaller domain" if self.coverage.changed else "fewer runs"
        if self.coverage.cuts:
            return "reduced"
        return "full" if self.coverage.done == self.coverage.full else "unfinished"

    @property
    def verdict(self) -> str:
        """Only runs at full size can reproduce a value. On a smaller domain it can agree."""
        if self.undefined:
            return "undefined"
        if self.ours is None:
            return self._why_empty()
        if self.target is not None:
            if not min(self.ours.mean, self.ours.lowest) >= self.target:
                return "target missed"
            return "target met" if self.coverage.done == self.coverage.planned else "unfinished"
        # Times depend on the size, and a selection on all of its candidates.
        if self.coverage.cuts and not (self.smaller_domain and self.judge in ("value", "trend")):
            return "reduced run"
        if self.coverage.done < (
            self.coverage.planned if self.coverage.cuts else self.coverage.full
        ):
            return "unfinished"
        if self.paper is None:
            return ""
        if self.judge == "timing":
            return "other hardware"
        if self.judge == "trend":
            same = _side(self.ours.mean) == _side(self.paper.mean)
            return "same trend" if same else "other trend"
        if self.coverage.changed:
            return f"{'agrees' if _agrees(self.ours, self.paper) else 'differs'} on smaller domain"
        if _agrees(self.ours, self.paper):
            return "reproduced"
        return "differs: lower" if self.ours.mean < self.paper.mean else "differs: higher"

    def _why_empty(self) -> str:
        if self.coverage.failed:
            return "failed"
        if not self.coverage.planned:
            return "left out"
        return "not measured" if self.coverage.done else "not run yet"


@dataclass(frozen=True)
class Comparison:
    name: str
    caption: str
    heading: str
    rows: dict[str, str]
    columns: dict[str, str]
    entries: dict[tuple[str, str], Entry] = field(default_factory=dict)
    note: str = ""
    plot: str | None = None

    @property
    def cuts(self) -> list[str]:
        return list(dict.fromkeys(c for e in self.entries.values() for c in e.coverage.cuts))


def number_text(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return str(value)
    if value == round(value) and abs(value) < 1e5:
        return str(int(value))
    if abs(value) < 0.1 or abs(value) >= 1e5:
        mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def _agrees(ours: Value, paper: Value) -> bool:
    if paper.interval is not None:
        return paper.interval[0] <= ours.mean <= paper.interval[1]
    allowed = max(RELATIVE_TOLERANCE * abs(paper.mean), 2 * (paper.deviation or 0))
    return abs(ours.mean - paper.mean) <= allowed


def _side(gain: float) -> int:
    return (gain > 1 + NEUTRAL_GAIN) - (gain < 1 - NEUTRAL_GAIN)
