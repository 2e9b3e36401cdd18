"""The command line that the benchmarks share."""

import argparse
import sys
import warnings

import mne
from threadpoolctl import threadpool_limits


def run(*functions, **named):
    """Run the parts that the command line names, or all of them."""
    parts = {function.__name__: function for function in functions} | named
    parser = argparse.ArgumentParser(description=sys.modules["__main__"].__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := [name for name in chosen if name not in parts]:
        parser.error(f"there is no part {unknown[0]}; choose from {', '.join(parts)}")
    mne.set_log_level("ERROR")
    warnings.filterwarnings("ignore", category=RuntimeWarning)  # the fits' notes
    threadpool_limits(1)  # on a busy machine, the GLM's threads make it ten times slower
    for name in chosen:
        parts[name]()
