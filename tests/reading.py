"""Reads a file as a reference and as observations, for the tests of files."""

from pneusa.problem.files import Recording


def read_reference(*arguments, **options):
    return Recording(*arguments, **options).reference()


def read_points(*arguments, **options):
    return Recording(*arguments, **options).points()
