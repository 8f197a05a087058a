"""LightningDataModules: a problem, its split into training and scoring, and the loaders."""

from pneusa.data.module import Burgers, Custom, KleinGordon, Wave

__all__ = ["Burgers", "Custom", "KleinGordon", "Wave"]
