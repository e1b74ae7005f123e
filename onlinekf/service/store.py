"""The state on disk: an SQLite file with a checkpoint of each feed, and a journal of the rows since.

A row is in the journal before it is acknowledged. Feeds are checkpointed a few at a time, so nothing stalls.
"""

import contextlib
import secrets
import sqlite3
from collections.abc import Iterator, Sequence

from ..errors import CheckpointError
from ..runtime.packed import FORMAT
from .readings import Reading

_APPLICATION = 0x4F4B4653
_SCHEMA = f"""
begin;
pragma application_id = {_APPLICATION};
pragma user_version = {FORMAT};
create table if not exists feeds (key text primary key, checkpoint blob not null);
create table if not exists journal (key text not null, reading text not null);
create index if not exists journal_by_key on journal (key);
create table if not exists packets (number integer primary key, digest blob not null);
create table if not exists settings (name text primary key, value text);
commit;
"""
Packet = tuple[int, bytes]  # an MQTT message's number, and a digest of its topic and payload


class Store:
    """With no path, nothing outlasts the process, and only the packets are kept."""

    def __init__(self, path: str | None) -> None:
        self.path = path
        try:
            self._database = database = sqlite3.connect(path or ":memory:", timeout=0, check_same_thread=False)
            database.execute("pragma locking_mode = exclusive")
            if database.execute("pragma application_id").fetchone()[0] != _APPLICATION and self._has_tables():
                raise CheckpointError(f"{path} is a database, but not the state of onlinekf serve")
            if (version := database.execute("pragma user_version").fetchone()[0]) > FORMAT:
                raise CheckpointError(f"{path} has format {version}, which is newer than this release")
            database.executescript("pragma journal_mode = wal; pragma synchronous = full;" + _SCHEMA)
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise CheckpointError(f"{path} is locked: it is in use by another process") from None
            if error.sqlite_errorcode in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
                raise CheckpointError(f"{path} is damaged, or is not the state of onlinekf serve") from None
            raise OSError(f"{path} cannot be opened: {error}") from None

    def _has_tables(self) -> bool:
        return bool(self._database.execute("select count(*) from sqlite_schema").fetchone()[0])

    @contextlib.contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        try:
            with self._database:
                yield self._database
        except sqlite3.Error as error:
            raise OSError(f"{self.path} cannot be written, so no row is acknowledged: {error}") from None

    def setting(self, name: str, first: str) -> str:
        """Its value, which is `first` in a new state."""
        with self._writing() as database:
            database.execute("insert or ignore into settings values (?, ?)", (name, first))
            return str(database.execute("select value from settings where name = ?", (name,)).fetchone()[0])

    def client_name(self) -> str:
        """By which a broker knows to keep messages while the service is away."""
        return self.setting("client", f"onlinekf{secrets.token_hex(7)}")

    def has_packet(self, packet: Packet) -> bool:
        found = self._database.execute("select 1 from packets where number = ? and digest = ?", packet)
        return found.fetchone() is not None

    def append(self, readings: Sequence[Reading], packets: Sequence[Packet]) -> None:
        """All or none, and on the disk when it returns."""
        with self._writing() as database:
            rows = [(reading.key, reading.dump()) for reading in readings] if self.path else []
            database.executemany("insert into journal values (?, ?)", rows)
            database.executemany("insert or replace into packets values (?, ?)", packets)

    def save(self, key: str, checkpoint: bytes) -> None:
        """In place of the feed's rows in the journal."""
        with self._writing() as database:
            database.execute("insert or replace into feeds values (?, ?)", (key, checkpoint))
            database.execute("delete from journal where key = ?", (key,))

    def checkpoints(self) -> Iterator[tuple[str, bytes]]:
        return iter(self._database.execute("select key, checkpoint from feeds"))

    def journal(self) -> Iterator[Reading]:
        rows = self._database.execute("select key, reading from journal order by rowid")
        return (Reading.load(*row) for row in rows)

    def close(self) -> None:
        self._database.close()
