"""The study file: the command's options as TOML, for the study and for single recordings."""

import argparse
import json
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .._reading.sheets import decode
from .._recording.checks import warn
from .._version import __version__
from . import options as known
from . import values
from .messages import suggest
from .options import DEFAULT_FOLDER, DEFAULTS, OPTIONS, RIVALS, Option, flag_of

Options = dict[str, Any]

INPUTS, RECORDINGS = "inputs", "recordings"
OF_A_STUDY = {INPUTS: {"type": values.path, "action": "append"}} | OPTIONS
# A shape or modulators of its own would give one recording's amplitudes another meaning.
OF_A_RECORDING: dict[str, Option] = {"subject": {}, "session": {}}
OF_A_RECORDING |= known.CONVERSION | known.MARKERS | known.QUALITY | known.FIT
OF_A_FIT = [
    name for name in OPTIONS if name in OF_A_RECORDING | known.RESPONSE and name != "session"
]
NO_BREAK = "\u00a0"  # a space that text brings along from a web page or a word processor
JOINED = ("ppf", "window", "subjects")  # lists that are one use of their option
REPEATED = ("append", "extend", values.Settings)
NOT_WRITTEN = ("overwrite", "debug", *known.WORKERS)  # they change no result


def gather_options(arguments: argparse.Namespace) -> argparse.Namespace:
    """Return every option: as typed, else as in the study file, else its default."""
    typed = _given(arguments)
    stored = read_config(arguments.config, arguments.encoding) if arguments.config else {}
    for name, value in typed.items():
        if name != INPUTS and isinstance(value, list | dict) and stored.get(name, value) != value:
            warn(f"{flag_of(name)} replaces the study file's {_line(name, stored[name])}.")
    defaults = dict.fromkeys(OF_A_STUDY) | DEFAULTS
    defaults |= {"out": values.path(DEFAULT_FOLDER), "config": None, "level": None, RECORDINGS: {}}
    options = defaults | _overridden(stored, typed)
    if not options[INPUTS]:
        raise ValueError(
            f'{arguments.config.name} names no recordings. Add {INPUTS} = ["PATH"] at its top, or '
            "give their paths in the command."
        )
    return argparse.Namespace(**options)


def with_own(study: Options, own: Options) -> Options:
    """Return a recording's options. Its bad pairs and marker settings add to the study's."""
    added = {
        name: study[name] + own[name] if name == "bads" else study[name] | own[name]
        for name in ("bads", *known.MARKERS)
        if study.get(name) and name in own
    }
    return _overridden(study, own | added)


def read_config(path: Path, encoding: str | None = None) -> Options:
    """Return the options that a file gives. Its paths count from its own folder."""
    text = re.sub("\r\n?", "\n", decode(path, encoding)).replace(NO_BREAK, " ")
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(
            f"{path.name} is not valid TOML: {error}. Put text in straight quotes, write numbers "
            "with a decimal point and paths with /, and give each key once."
        ) from None
    recordings = content.pop(RECORDINGS, {})
    if not (isinstance(recordings, dict) and all(isinstance(x, dict) for x in recordings.values())):
        raise ValueError(f'In {path.name}, head each recording\'s options [{RECORDINGS}."NAME"].')
    study = _read_section(content, OF_A_STUDY, path, path.name)
    study[RECORDINGS] = {
        name: _read_section(own, OF_A_RECORDING, path, f"{path.name}, under {name}")
        for name, own in recordings.items()
    }
    return study


def spell_config(options: Mapping[str, Any]) -> str:
    """Return the study file that repeats a run."""
    lines = [f"# Written by mne-kfa {__version__}. To repeat the run: mne-kfa run --config FILE"]
    names = [name for name in OF_A_STUDY if name not in NOT_WRITTEN]
    lines += [_line(name, options[name]) for name in names if options[name] is not None]
    for recording, own in options[RECORDINGS].items():
        lines += ["", f"[{RECORDINGS}.{_toml(recording)}]", *map(_line, own, own.values())]
    return "\n".join(lines) + "\n"


def spell_fit(options: Options) -> str:
    """Return the options that decide a fit, for `read_fit`."""
    given = (name for name in OF_A_FIT if options[name] not in (None, DEFAULTS.get(name)))
    return "\n".join(_line(name, options[name]) for name in given)


def read_fit(text: str, path: Path) -> Options:
    """Return the options with which the fit at ``path`` was made."""
    return _read_section(tomllib.loads(text), OPTIONS, path, path.name)


def _given(arguments: argparse.Namespace) -> Options:
    return {name: value for name, value in vars(arguments).items() if value not in (None, [])}


def _overridden(weaker: Options, stronger: Options) -> Options:
    beaten = {name for rivals in RIVALS if rivals & stronger.keys() for name in rivals}
    return weaker | {name: DEFAULTS.get(name) for name in beaten} | stronger


def _read_section(content: Options, allowed: dict[str, Option], path: Path, where: str) -> Options:
    """Give each value to the command line's own parser, so that both mean the same."""
    words, seen = [], set()
    for key, value in content.items():
        name = key.replace("-", "_")
        if name in OF_A_STUDY and name not in allowed:
            raise ValueError(f"{where}: {key} is for the whole study. Move it above the first [.")
        if name not in allowed:
            keys = [flag_of(one)[2:] for one in (*allowed, RECORDINGS)]
            remedy = suggest(key, keys) or " The keys are the options of mne-kfa run --help."
            raise ValueError(f"{where}: there is no option {key!r}.{remedy}")
        if name in seen:
            raise ValueError(f"{where}: {key} is given twice. Keep one.")
        seen.add(name)
        words += _as_words(name, value, allowed[name], path.parent, f"{where}: {key}")
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    known.add_options(parser, allowed)
    try:
        return _given(parser.parse_args(words))
    except argparse.ArgumentError as error:
        problem = re.sub(r"argument --([\w-]+):?", r"\1", str(error))
        raise ValueError(f"{where}: {problem}.") from None


def _as_words(name: str, value: Any, option: Option, folder: Path, where: str) -> list[str]:
    action = option.get("action")
    if action == "store_true":
        if not isinstance(value, bool):
            raise ValueError(f"{where} must be true or false, without quotes.")
        return [flag_of(name)] * value
    if isinstance(value, dict) and action is values.Settings:
        value = [f"{key}={_text(one, where)}" for key, one in value.items()]
    if isinstance(value, list) and (name in JOINED or action in REPEATED):
        texts = [_text(one, where) for one in value]
        texts = [",".join(texts)] if name in JOINED else texts
    else:
        texts = [_text(value, where)]
    if option.get("type") is values.path:
        if any(re.search("[\b\t\n\f\r]", text) for text in texts):
            raise ValueError(
                f"{where} has a backslash that TOML takes for an escape. Write / there."
            )
        texts = [str(folder / Path(text).expanduser()) for text in texts]
    return [f"{flag_of(name)}={text}" for text in texts]


def _text(value: Any, where: str) -> str:
    if isinstance(value, bool | list | dict) or value == "":
        raise ValueError(f"{where} must be text in quotes or a number, not {value!r}.")
    return str(value)


def _line(name: str, value: Any) -> str:
    spelt = values.spell_settings(value) if isinstance(value, dict) else value
    return f"{flag_of(name)[2:]} = {_toml(spelt)}"


def _toml(value: Any) -> str:
    """JSON writes numbers, text and lists as TOML does. Two characters are safe only escaped."""
    text = json.dumps(value, ensure_ascii=False, default=str)
    return text.replace("\x7f", r"\u007f").replace(NO_BREAK, r"\u00a0")
