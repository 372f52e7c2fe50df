"""The run store: one SQLite file, or the same tables in memory. It is a campaign's only state."""

import json
import os
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchdesign._files import PathLike
from torchdesign.strategies import Run

VERSION = 1
APPLICATION_ID = 0x54445347  # "TDSG"
_PATIENCE = 120.0  # seconds to wait for another process's write

_SCHEMA = (
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    """CREATE TABLE runs (
        id INTEGER PRIMARY KEY,
        x TEXT NOT NULL,
        state TEXT NOT NULL CHECK (state IN ('pending', 'done', 'failed')),
        y TEXT,
        reason TEXT,
        notes TEXT NOT NULL,
        created REAL NOT NULL,
        started REAL,
        finished REAL,
        attempts INTEGER NOT NULL
    )""",
    f"PRAGMA application_id = {APPLICATION_ID}",
    f"PRAGMA user_version = {VERSION}",
)
_COLUMNS = "id, x, state, y, reason, notes, created, started, finished, attempts"


class Store:
    """Settings and runs. Any thread or process may use it; each `transaction` is all or nothing."""

    def __init__(self, path: PathLike | None, *, create: bool) -> None:
        self.path = None if path is None else Path(path).expanduser().resolve()
        self._lock, self._driver = threading.RLock(), threading.Lock()
        self._open: sqlite3.Connection | None = None
        self._runs: list[Run] = []
        if self.path is None:
            self._memory = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
        elif self.path.is_dir():
            raise ValueError(f"{path} is a folder. A campaign is one file, such as study.db.")
        elif not (self.path.parent if create else self.path).exists():
            raise FileNotFoundError(f"{self.path.parent if create else path} does not exist. Check the path.")
        with self.transaction(write=False, create=create) as db:
            blank = self._is_blank(db)
        # SQLite also takes a file of one byte for a blank database.
        if blank and (not create or (self.path and self.path.stat().st_size == 1)):
            raise self._not_a_campaign()

    def _not_a_campaign(self) -> ValueError:
        return ValueError(
            f"{self.path} is not a torchdesign campaign, or is damaged. It was left as it is; check the path."
        )

    def _is_blank(self, db: sqlite3.Connection) -> bool:
        owner, version = (db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version"))
        if not owner and not version and not db.execute("SELECT 1 FROM sqlite_master").fetchone():
            return True
        if owner != APPLICATION_ID:
            raise self._not_a_campaign()
        if version > VERSION:
            raise ValueError(f"{self.path} has format version {version}, newer than {VERSION}. Upgrade torchdesign.")
        return False

    @contextmanager
    def _connection(self, create: bool) -> Iterator[sqlite3.Connection]:
        """A file is opened for each transaction, which is safe across forks and on a shared disk."""
        if self.path is None:
            yield self._memory
            return
        uri = f"{self.path.as_uri()}?mode={'rwc' if create else 'rw'}"
        with closing(sqlite3.connect(uri, _PATIENCE, isolation_level=None, uri=True)) as db:
            # The journal stays SQLite's default rollback journal: WAL needs memory shared between hosts.
            db.execute("PRAGMA synchronous = EXTRA")
            yield db

    @contextmanager
    def transaction(self, *, write: bool = True, create: bool = False) -> Iterator[sqlite3.Connection]:
        """Transactions nest: each can be undone alone, and the outermost commits."""
        with self._lock:
            known = self._runs
            if db := self._open:
                db.execute("SAVEPOINT nested")
                try:
                    yield db
                except BaseException:
                    self._runs = known
                    if db.in_transaction:  # a full disk has rolled back everything already
                        db.execute("ROLLBACK TO nested")
                    raise
                finally:
                    if db.in_transaction:
                        db.execute("RELEASE nested")
                return
            try:
                with self._connection(create) as db:
                    try:
                        self._open = db
                        db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                        yield db
                        db.execute("COMMIT")
                    except BaseException:
                        self._runs = known
                        db.rollback()
                        raise
                    finally:
                        self._open = None
            except sqlite3.DatabaseError as error:
                raise self._explained(error) from error

    def _explained(self, error: sqlite3.DatabaseError) -> Exception:
        code = getattr(error, "sqlite_errorcode", 0) & 0xFF
        if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            return self._not_a_campaign()
        remedy = "Check that the disk is not full and that the file and its folder are there and writable"
        if code == sqlite3.SQLITE_BUSY:
            remedy = "Another process has kept it locked; close that one"
        return OSError(f"Cannot use {self.path}: {error}. Nothing was changed. {remedy}, then try again.")

    def settings(self) -> dict[str, Any]:
        """Empty for a new campaign."""
        with self.transaction(write=False) as db:
            rows = [] if self._is_blank(db) else db.execute("SELECT name, value FROM settings")
            return {name: json.loads(value) for name, value in rows}

    def save_settings(self, settings: Mapping[str, Any]) -> None:
        with self.transaction() as db:
            for statement in _SCHEMA if self._is_blank(db) else ():
                db.execute(statement)
            db.executemany(
                "REPLACE INTO settings VALUES (?, ?)", [(name, json.dumps(value)) for name, value in settings.items()]
            )

    def runs(self) -> tuple[Run, ...]:
        """Every run. Ids count from 0, so they index it. A run that has not changed stays the same object."""
        with self.transaction(write=False) as db:
            runs = list(self._runs)
            pending = json.dumps([run.id for run in runs if run.state == "pending"])
            query = f"SELECT {_COLUMNS} FROM runs WHERE id >= ? OR id IN (SELECT value FROM json_each(?)) ORDER BY id"
            for run_id, x, state, y, reason, notes, *times in db.execute(query, (len(runs), pending)):
                if run_id < len(runs) and (state, *times[1:]) == (
                    "pending",
                    runs[run_id].started,
                    None,
                    runs[run_id].attempts,
                ):
                    continue
                if run_id > len(runs):
                    raise self._not_a_campaign()
                inputs = np.array(json.loads(x), dtype=np.float64)
                runs[run_id : run_id + 1] = [
                    Run(run_id, inputs, state, y and json.loads(y), reason, json.loads(notes), *times)
                ]
            self._runs = runs
            return tuple(runs)

    def insert(self, x: Any, notes: Mapping[str, Any], *, started: bool = False) -> int:
        """Add a pending run, and return its id."""
        with self.transaction() as db:
            run_id, now = db.execute("SELECT coalesce(max(id) + 1, 0) FROM runs").fetchone()[0], time.time()
            row = run_id, json.dumps(x.tolist()), json.dumps(notes), now, now if started else None
            db.execute(f"INSERT INTO runs ({_COLUMNS}) VALUES (?, ?, 'pending', NULL, NULL, ?, ?, ?, NULL, 0)", row)
            return run_id

    def finish(self, run_id: int, y: Any, reason: str | None) -> None:
        """Give a pending run its result or, with none, the reason that it failed."""
        state, stored = ("failed", None) if y is None else ("done", json.dumps(y))
        with self.transaction() as db:
            db.execute(
                "UPDATE runs SET state = ?, y = ?, reason = ?, finished = ?, "
                "attempts = attempts + (started IS NOT NULL) WHERE id = ? AND state = 'pending'",
                (state, stored, reason, time.time(), run_id),
            )

    def restart(self, run_id: int, failed_attempts: int = 0) -> None:
        """Note that a pending run starts again."""
        with self.transaction() as db:
            db.execute(
                "UPDATE runs SET started = ?, attempts = attempts + ? WHERE id = ? AND state = 'pending'",
                (time.time(), failed_attempts, run_id),
            )

    @contextmanager
    def driving(self) -> Iterator[None]:
        """Held by the one `run` that drives the campaign. The system lets go of it if that process dies."""
        busy = ValueError(
            f"{self.path or 'This campaign'} is in use by another run(). Wait for it to end, or use ask and tell."
        )
        if not self._driver.acquire(blocking=False):
            raise busy
        try:
            with _lock_file(self.path.with_name(self.path.name + ".lock"), busy) if self.path else nullcontext():
                yield
        finally:
            self._driver.release()


@contextmanager
def _lock_file(path: Path, busy: Exception) -> Iterator[None]:
    """An empty database held exclusively, which is a lock wherever the store itself is safe."""
    try:
        if not path.exists():  # closing any handle on a file drops this process's locks on it
            path.touch()
        identity = path.stat()
        db = sqlite3.connect(path, timeout=0.2, isolation_level=None)
    except FileNotFoundError:
        raise busy from None
    with closing(db):
        try:
            db.execute("PRAGMA journal_mode = OFF")
            db.execute("BEGIN EXCLUSIVE")
        except sqlite3.OperationalError as error:
            raise (
                busy if error.sqlite_errorcode == sqlite3.SQLITE_BUSY else OSError(f"Cannot lock {path}: {error}.")
            ) from None
        # The last holder removes the file as it leaves, so this may be a lock on a file that is gone.
        if not path.exists() or not os.path.samestat(identity, path.stat()):
            raise busy
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()
