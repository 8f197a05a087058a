"""Flags for functions, observables and noise."""

import pytest

from pneusa.app.flags import read_command
from pneusa.errors import InputError


def data_of(tmp_path, *flags):
    (tmp_path / "more.yaml").write_text("data: {observables: {outflow1: 'at(u, x, 8)'}}")
    configs = ["--config=examples/learn_dye_law", f"--config={tmp_path / 'more.yaml'}"]
    return read_command(["fit", *configs, *flags]).contents["data"]["init_args"]


@pytest.mark.parametrize(
    ("flag", "said"),
    [
        ("--data.functions.d(u)=0.2", "data.functions.d is used nowhere. Did you mean 'D'"),
        ("--data.functions.G(u)=1", "data.functions.G is used nowhere"),
        ("--data.observables.outflw1=u", "Did you mean 'outflow1'"),
    ],
)
def test_a_misspelt_name_is_refused(tmp_path, flag, said):
    with pytest.raises(InputError, match=said):
        data_of(tmp_path, flag)


def test_a_flag_changes_one_entry_or_adds_one_that_has_a_use(tmp_path):
    data = data_of(
        tmp_path,
        *("--data.functions.D(u)", "0.3", "--data.functions.G(u, t)", "u*t"),
        *("--data.observables.outflow2=G(u, t)", "--data.observables.mass=integral(u)"),
    )
    assert data["functions"] == {"D(u)": 0.3, "G(u, t)": "u*t"}
    assert [*data["observables"]] == ["outflow1", "outflow2", "mass"]
