"""The entry point."""

import sys
from collections.abc import Sequence

from .messages import collect_notes, explain, say
from .options import build_parser

INTERRUPTED = 130  # the shell's status for Ctrl-C


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Windows pipe cannot carry every name
            stream.reconfigure(errors="backslashreplace")
    try:
        with collect_notes(echo=True):
            if arguments.command == "demo":
                from .demo import run_demo

                return run_demo(arguments)
            from .study import run_study

            return run_study(arguments)
    except KeyboardInterrupt:
        say("Stopped. Run the same command again to go on from here.", problem=True)
        return INTERRUPTED
    except Exception as error:
        say(f"Error: {explain(error, arguments.debug)}", problem=True)
        return 1
