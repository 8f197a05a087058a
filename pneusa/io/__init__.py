"""Any file or array as an `xarray.Dataset`.

`reading.read_fields` is the way in. It is not imported here, because a run without files should
not wait for xarray and pandas.
"""

from pneusa.io.text import read_text

__all__ = ["read_text"]
