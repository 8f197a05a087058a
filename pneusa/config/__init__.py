"""Configs: finding, reading and merging them, and the classes that they name. Needs no torch."""

from pneusa.config.classes import class_name, describe, import_class, path_of, with_defaults
from pneusa.config.files import BEST, find, packaged, parse_yaml, read, with_absolute_paths
from pneusa.config.merging import STEPPING, assign, locate, merge
from pneusa.config.values import listed, mapping

__all__ = [
    "BEST",
    "STEPPING",
    "assign",
    "class_name",
    "describe",
    "find",
    "import_class",
    "listed",
    "locate",
    "mapping",
    "merge",
    "packaged",
    "parse_yaml",
    "path_of",
    "read",
    "with_absolute_paths",
    "with_defaults",
]
