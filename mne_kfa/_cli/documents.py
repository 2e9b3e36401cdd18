"""The two texts that describe a whole run. Users edit them, so an edit never stops a run."""

import argparse
from dataclasses import replace

from .._recording.checks import warn
from .folder import Outputs, Record
from .messages import explain, say, shown

STUDY_FILE, METHODS = ("study", ".toml"), ("methods", ".md")


def write_document(kind: tuple[str, str], text: str, options: argparse.Namespace) -> None:
    """Write the text; beside the user's own file of that name, if there is one."""
    stem, suffix = kind
    # No recording's name starts with a full stop, so none shares this record.
    outputs = Outputs(options.out, stem, options.overwrite, record_name=f".{stem}")
    path, ending = outputs.path(suffix), suffix
    if options.config and path.exists() and path.samefile(options.config):
        outputs = replace(outputs, overwrite=False)
    if path.exists() and not (outputs.overwrite or outputs.is_ours(suffix, outputs.record())):
        ending = f".new{suffix}"
        warn(f"{shown(path)} is your own, so this run's is {outputs.path(ending).name}.")
    try:
        with outputs.writing(Record()) as draft:
            draft.path(ending).write_text(text, "utf-8", errors="replace")
    except (OSError, ValueError) as error:  # as when several runs share the folder
        warn(f"{outputs.path(ending).name} was not written. {explain(error)}")
    else:
        say(f"Wrote {shown(outputs.path(ending))}")
