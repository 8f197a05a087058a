"""Fields, references and observations from a user's files and arrays."""

from pneusa.problem.files.field import GriddedField, read_field
from pneusa.problem.files.memory import is_data, saved
from pneusa.problem.files.series import Points, Series, read_points, read_reference

__all__ = [
    "GriddedField",
    "Points",
    "Series",
    "is_data",
    "read_field",
    "read_points",
    "read_reference",
    "saved",
]
