"""Any file or array as an `xarray.Dataset`, in which a problem's fields are found by name.

`reading.read_fields` is the way in. It is not imported here, because a run without files should
not wait for xarray and pandas.
"""

from pneusa.io.schema import is_data, saved
from pneusa.io.text import read_text

__all__ = ["is_data", "read_text", "saved"]
