"""The output folder: results arrive whole, and only the command's own files are replaced.

A record in a hidden folder holds the checksum of each file written. It tells a later run which
results are current, and which files are the user's. Runs may share a folder at the same time, but
not a name in it.
"""

import hashlib
import json
import os
import secrets
import shutil
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from filelock import BaseFileLock, FileLock, Timeout

from .._recording.checks import listing
from .._results.files import atomic_write
from .messages import shown

RECORDS, TURN = ".mne-kfa", "turn.lock"
FIT, TABLE, QUALITY, REPORT = "-hr.h5", "_table.csv", "_quality.csv", "_report.html"
FIGURES = "_figures"  # a folder
CLEANED = {"fif": "_cleaned_raw.fif", "snirf": "_cleaned.snirf"}


@dataclass(frozen=True)
class Record:
    """What a run wrote under one name."""

    key: str = ""  # stands for the input and options; empty while files are being moved in
    source: str = ""
    files: dict[str, list[str]] = field(default_factory=dict)  # checksums: two during that move
    notes: list[str] = field(default_factory=list)  # the fit's
    fit_key: str = ""  # stands for what decides the fit alone
    summary: dict[str, Any] = field(default_factory=dict)  # a `Summary`, unless it has no events
    options: str = ""  # the fit's, as TOML


@dataclass(frozen=True)
class Outputs:
    """The files in ``folder`` that start with ``name``, each known by its ending."""

    folder: Path
    name: str
    overwrite: bool
    source: str = ""
    record_name: str = ""

    def path(self, ending: str) -> Path:
        """Return where a result goes."""
        return self.folder / (self.name + ending)

    def spell(self, endings: Iterable[str]) -> str:
        """Return those results' paths for a message."""
        return ", ".join(shown(self.path(ending)) for ending in endings)

    def record(self) -> Record:
        """Return what was last written; nothing, if that is unknown."""
        try:
            return Record(**json.loads(self._record_path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return Record()

    def are_current(self, key: str, endings: Collection[str]) -> bool:
        """Tell whether an earlier run finished this work. The user's edits may stay."""
        record = self.record()
        endings = {*endings, *(record.files.keys() - CLEANED.values())}
        exact = endings if self.overwrite else endings & {FIT}
        return (
            record.key == key
            and all(ending in record.files and self.path(ending).is_file() for ending in endings)
            and all(self.is_ours(ending, record) for ending in exact)
        )

    def reusable(self, fit_key: str) -> list[str]:
        """Return the fit and the cleaned recordings, if they were made from the same input."""
        record = self.record()
        if record.fit_key != fit_key or not self.is_ours(FIT, record):
            return []
        kept = [e for e in CLEANED.values() if e in record.files and self.path(e).is_file()]
        return [FIT, *(e for e in kept if not self.overwrite or self.is_ours(e, record))]

    def check_free(self, endings: Collection[str]) -> None:
        """Refuse to replace the user's files, or another recording's results."""
        record = self.record()
        existing = [ending for ending in endings if os.path.lexists(self.path(ending))]
        if self.overwrite or not existing:
            return
        remedy = "Choose another folder with --out, or pass --overwrite."
        if theirs := [shown(self.path(e)) for e in existing if not self.is_ours(e, record)]:
            raise ValueError(
                f"Not written by this command, or changed since: {listing(theirs)}. {remedy}"
            )
        same = os.path.realpath(record.source) == os.path.realpath(self.source)
        if os.path.exists(record.source) and not same:
            raise ValueError(
                f"{shown(self.folder)} holds the results of another recording of this name, "
                f"{record.source}. {remedy}"
            )

    @contextmanager
    def writing(self, record: Record, keep: Collection[str] = ()) -> Iterator["Outputs"]:
        """Yield a hidden place to write to, whose files move in if the block succeeds.

        Of the earlier files, those in ``keep`` stay; all do, if the record's key is the same.
        """
        self.tidy()
        draft = replace(self, folder=self.folder / RECORDS / (self._mark + secrets.token_hex(2)))
        draft.folder.mkdir(parents=True)
        try:
            yield draft
            written = {
                path.relative_to(draft.folder).as_posix()[len(self.name) :]: _checksum(path)
                for path in sorted(draft.folder.rglob("*"))
                if path.is_file()
            }
            self.check_free(written)
            old = self.record()
            new = {ending: [checksum] for ending, checksum in written.items()}
            both = {e: old.files.get(e, []) + new.get(e, []) for e in old.files | new}
            fit_key = old.fit_key if FIT in keep else ""
            self._write_record(Record("", self.source, both, old.notes, fit_key))
            for ending in written:
                self.path(ending).parent.mkdir(exist_ok=True)
                os.replace(draft.path(ending), self.path(ending))
            for ending in old.files.keys() - new.keys():
                if ending in keep or (old.key == record.key != "" and self.path(ending).exists()):
                    new[ending] = old.files[ending]
                elif self.is_ours(ending, old):  # it would contradict the new results
                    self.path(ending).unlink()
            with suppress(OSError):  # if it is empty now
                self.path(FIGURES).rmdir()
            self._write_record(replace(record, source=self.source, files=new))
        finally:
            shutil.rmtree(draft.folder, ignore_errors=True)

    def is_ours(self, ending: str, record: Record) -> bool:
        """Tell whether a file is as this command wrote it."""
        path = self.path(ending)
        return path.is_file() and _checksum(path) in record.files.get(ending, [])

    def tidy(self) -> None:
        """Remove the drafts that a killed run left."""
        for draft in (self.folder / RECORDS).glob(f"{self._mark}????"):
            shutil.rmtree(draft, ignore_errors=True)

    @property
    def _record_path(self) -> Path:
        return self.folder / RECORDS / f"{self.record_name or self.name}.json"

    @property
    def _mark(self) -> str:
        """What its drafts' folders start with. It is brief, as Windows limits a path's length."""
        return hashlib.sha256(os.fsencode(self._record_path.name)).hexdigest()[:10]

    def _write_record(self, record: Record) -> None:
        with atomic_write(self._record_path, overwrite=True) as file:
            file.write(json.dumps(asdict(record), indent=1).encode())


@contextmanager
def output_folder(
    folder: Path, option: str = "--out", names: Collection[str] = ()
) -> Iterator[None]:
    """Create the folder and reserve the ``names`` in it. It is removed if left empty."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{option} must be a folder, and {shown(folder)} is a file.")
    records = folder / RECORDS
    with ExitStack() as stack:
        stack.callback(
            _remove_unused, records, [p for p in (records, *records.parents) if not p.exists()]
        )
        try:
            records.mkdir(parents=True, exist_ok=True)
            with take_turn(folder):
                _refuse_reserved(folder, names)
                # The system frees the lock when this process ends, in whatever way.
                own = records / f"{secrets.token_hex(8)}.run"
                stack.callback(_remove_run, own)
                stack.enter_context(FileLock(own.with_suffix(".lock")))
                own.write_text(json.dumps(list(names)))
        except OSError as error:
            problem = f"Cannot write to {shown(folder)} ({error.strerror})."
            raise ValueError(f"{problem} Choose a folder with {option}.") from error
        yield


def take_turn(folder: Path) -> BaseFileLock:
    """Return the lock under which runs, one after another, write the files that they share."""
    return FileLock(folder / RECORDS / TURN)


def _refuse_reserved(folder: Path, names: Collection[str]) -> None:
    for run in (folder / RECORDS).glob("*.run"):
        try:
            FileLock(run.with_suffix(".lock")).acquire(timeout=0).lock.release()
        except Timeout:
            with suppress(FileNotFoundError):  # it has just ended
                theirs = set(map(str.casefold, json.loads(run.read_text())))
                if shared := listing((name for name in names if name.casefold() in theirs), 4):
                    raise ValueError(
                        f"Another run is writing the results of {shared} to {shown(folder)}. Wait "
                        "until it has ended, or choose another folder with --out."
                    ) from None
        else:
            _remove_run(run)  # it was killed


def _remove_run(run: Path) -> None:
    with suppress(OSError):
        run.with_suffix(".lock").unlink(missing_ok=True)
        run.unlink()


def _remove_unused(records: Path, created: list[Path]) -> None:
    with suppress(OSError):
        if os.listdir(records) == [TURN]:
            (records / TURN).unlink()
        for path in created:
            path.rmdir()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
