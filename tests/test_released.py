"""A program written from a release's manual keeps working: the names that it shows stay.

`python -m tests.test_released > tests/stored/names_N.json` records those of a release.
"""

import json
import re
from functools import reduce
from pathlib import Path

import pytest

import pneusa

ROOT = Path(__file__).parents[1]


def documented():
    """Each name in the API reference, which is kept current, with its arguments or attributes."""
    names, package = {}, ""
    for line in (ROOT / "docs/api.md").read_text(encoding="utf-8").splitlines():
        if line.startswith("## Package "):
            package = line.split()[-1]
        elif line.startswith("###"):
            keys = names[f"{package}.{line.split()[-1].removesuffix('()')}"] = []
        elif line.startswith(("Attributes: ", "As above: ")):
            keys += re.findall(r"`(\w+)`", line)
        elif row := re.match(r"\| `(\w+)` \|", line):
            keys.append(row[1])
    return names


@pytest.mark.parametrize(
    "release", sorted(ROOT.glob("tests/stored/names_*.json")), ids=lambda p: p.stem
)
def test_every_documented_name_and_argument_stays(release):
    now = documented()
    for name, keys in json.loads(release.read_text()).items():
        assert reduce(getattr, name.split(".")[1:], pneusa)
        assert set(keys) <= set(now[name]), name


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(keys)}" for name, keys in documented().items())
    print("{", ",\n".join(lines), "}", sep="\n")
