"""Any file or array as an `xarray.Dataset`."""

from pneusa.io.text import read_text

__all__ = ["read_text"]
