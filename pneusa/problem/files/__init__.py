"""Fields, references and observations from a user's files."""

from pneusa.problem.files.field import GriddedField, read_field
from pneusa.problem.files.points import Points, read_points
from pneusa.problem.files.series import Series, read_series

__all__ = ["GriddedField", "Points", "Series", "read_field", "read_points", "read_series"]
