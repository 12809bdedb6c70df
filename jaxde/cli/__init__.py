"""The command line."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

import jax

from jaxde._base import store
from jaxde.cli.arguments import parser
from jaxde.cli.cache import use_cache
from jaxde.study.planning.blame import explained

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, 1 for a failed check, 2 for an error, or 130 after Ctrl-C.

    Without `argv` it is the whole process's command. Then it also uses the user's cache, and exits at once on Ctrl-C.
    """
    arguments = parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a legacy console may lack "±"
    warnings.formatwarning = lambda message, *_, **__: f"jaxde: warning: {message}\n"
    if argv is None and getattr(arguments, "scheduler", None):
        jax.config.update("jax_platforms", "cpu")  # a GPU on this machine may be a worker's
    if hasattr(arguments, "cache") and not arguments.no_cache and (argv is None or arguments.cache):
        use_cache(arguments.cache)
    if hasattr(arguments, "cache") and argv is None and (arguments.no_cache or arguments.cache):
        os.environ[store.VARIABLE] = "off" if arguments.no_cache else str(arguments.cache.absolute())
    try:
        status = arguments.command(arguments) or 0
        sys.stdout.flush()
    except KeyboardInterrupt:
        message = "\njaxde: interrupted. Finished cells are kept, and the same command goes on from there."
        print(message, file=sys.stderr, flush=True)
        if argv is None:
            os._exit(130)  # Python would wait for the threads, and a compiled run cannot be stopped
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        is_expected = isinstance(error, ValueError | TypeError | OSError) or hasattr(error, "__notes__")
        if getattr(arguments, "traceback", False) or not is_expected:
            raise
        print(f"jaxde: error: {explained(error)}", file=sys.stderr)
        return 2
    return status
