"""The ``ks2d`` command. Nothing heavy is imported until its arguments have been understood."""

import atexit
import gc
import os
import shlex
import signal
import sys
from collections.abc import Sequence

from .._utils.interrupts import is_interrupt
from .parser import parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    arguments = vars(parse(words))
    if arguments["command"] == "detect":
        arguments["command_line"] = shlex.join(["ks2d", *words])
    # Termination unwinds as Ctrl-C does, so that it too leaves no scratch files or workers.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Imports and the compiler make millions of lasting objects, which each collection would visit.
    thresholds = gc.get_threshold()
    gc.set_threshold(50_000, 20, 100)
    if "numpy" not in sys.modules:
        # The search has threads of its own, and matrices too small for those of the libraries.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        atexit.register(gc.freeze)  # nor need the collections at exit visit them
    try:
        from .commands import run

        status = run(arguments.pop("command"), arguments)
        sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except BaseException as error:
        if not is_interrupt(error):
            raise
        print("\nks2d: interrupted", file=sys.stderr)
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
        gc.set_threshold(*thresholds)
