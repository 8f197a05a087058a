"""DataModules, initial-state families, the cache and file readers."""

from pneusa.data.burgers import Burgers
from pneusa.data.custom import Custom
from pneusa.data.klein_gordon import KleinGordon
from pneusa.data.wave import Wave

__all__ = ["Burgers", "Custom", "KleinGordon", "Wave"]
