"""The entry point."""

import gc
import logging
import signal
import sys
from collections.abc import Sequence
from typing import Any

from .messages import collect_notes, explain, say
from .options import as_run, build_parser

SIGNALLED = 128  # the shell's status, with the signal's number added


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = build_parser()
    arguments = parser.parse_args(as_run(list(sys.argv[1:] if argv is None else argv)))
    if arguments.command == "run" and not (arguments.inputs or arguments.config):
        parser.error("run needs the PATH of recordings or of their folder, or --config")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Windows pipe cannot carry every name
            stream.reconfigure(errors="backslashreplace")
    logging.getLogger("mne.kfa.compiling").setLevel(logging.INFO)  # the rest of the log is off
    if argv is None:  # a job's end stops the workers as Ctrl-C does; nohup's choice stays
        for number in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, _interrupt)
    try:
        if argv is None:
            gc.disable()  # libraries are no garbage, and searching them for some is slow
        from .study import run_study

        if argv is None:
            gc.freeze()
            gc.enable()
        with collect_notes(echo=True) as notes:
            if arguments.command == "run":
                return run_study(arguments, notes)
            from .demo import run_demo

            return run_demo(arguments)
    except KeyboardInterrupt as stop:
        say("Stopped. Run the same command again to go on from here.", problem=True)
        return SIGNALLED + (stop.args[0] if stop.args else signal.SIGINT)
    except Exception as error:
        say(f"Error: {explain(error, arguments.debug)}", problem=True)
        return 1
    finally:
        if argv is None:
            gc.freeze()  # or Python searches every library for garbage once more as it exits


def _interrupt(number: int, _: Any) -> None:
    raise KeyboardInterrupt(number)
