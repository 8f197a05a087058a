"""The names under which files usually store a field or a coordinate."""

import re

TIME = "t"
SAMPLE = "sample"
SENSOR = "sensor"


def plain(name: str) -> str:
    """A name without its group, its unit or its capitals: `grid/Time [s]` is `time`."""
    return re.sub(r"\s*[\[(].*[\])]$", "", name).rpartition("/")[2].strip().lower()


def spellings(dimension: str) -> list[str]:
    name = dimension.lower()
    usual = [name, f"{name}-coordinate"]
    if len(name) == 1:
        usual.append(2 * name)
    return [*usual, "time", "times"] if dimension == TIME else usual
