"""The command line's entry. The help and the version wait for no other import."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from pneusa import __version__, config

_USAGE = """\
usage: pneusa COMMAND [options]

Spectral PDE solvers with learned closures (Perturbative-NeuSA).

commands:
  fit       train, then evaluate    pneusa fit --config klein_gordon
  test      evaluate only           pneusa test --config wave --model.epsilon 0
  simulate  solve, and no more      pneusa simulate --config examples/kdv --animate true
  study     run a sweep             pneusa study --config studies/kg_regime --out DIR
  report    write an HTML page      pneusa report DIR

`pneusa COMMAND --help` lists a command's options, and `pneusa fit --model.help PNeuSA` or
`--data.help Custom` a class's. --config takes a file, or one of these names:
"""
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def _ask_for_huge_pages() -> None:
    """Each large array is mapped afresh, and in 3D the faults of 4 kB pages take a third of a run.

    PyTorch reads the variable at its first allocation, and warns if the kernel has no such pages.
    """
    with suppress(OSError):
        if "[madvise]" in _HUGE_PAGES.read_text(encoding="ascii"):
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    command = arguments[0] if arguments else "--help"
    if command in ("-h", "--help"):
        print(_USAGE + config.describe_packaged())
        return 0 if arguments else 2
    if command == "--version":
        print(f"pneusa {__version__}")
        return 0
    if argv is None:
        _ask_for_huge_pages()
    from pneusa.commands import execute

    return execute(arguments, owns_process=argv is None)
