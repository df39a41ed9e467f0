"""The format of the daemon's store, and opening one. The daemon writes the store, and training reads it too."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from policies.errors import InputError

# Entry n takes a store from version n to version n + 1. Never edit an entry: append a new one.
MIGRATIONS = (
    """
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE epochs (
        start_s INTEGER PRIMARY KEY, seconds INTEGER NOT NULL, metered_s REAL NOT NULL,
        import_kwh REAL NOT NULL, export_kwh REAL NOT NULL,
        load_kw REAL, pv_kw REAL, battery_kw REAL, genset_kw REAL, setpoint_kw REAL, soc REAL, cap_kw REAL,
        genset_s REAL
    );
    """,
)
STORE_VERSION = len(MIGRATIONS)
# Optional numbers of the table `epochs`, in the order in which they were added. An older release ignores them, so they
# need no new version, which would stop a site from going back to that release.
_ADDED_COLUMNS = ("controlled_kw", "grid_kvar", "allowed_charge_kw", "allowed_discharge_kw")
# Tables that an older release ignores in the same way.
_ADDED_TABLES = (
    "incidents (kind TEXT NOT NULL, start_s INTEGER NOT NULL, facts TEXT NOT NULL, PRIMARY KEY (kind, start_s))",
)


def migrate(path: Path, connection: sqlite3.Connection) -> None:
    for version in range(refuse_newer_store(path, connection), len(MIGRATIONS)):
        connection.executescript(f"BEGIN; {MIGRATIONS[version]} PRAGMA user_version = {version + 1}; COMMIT;")
    present = epoch_columns(connection)
    for name in _ADDED_COLUMNS:
        if name not in present:
            connection.execute(f"ALTER TABLE epochs ADD COLUMN {name} REAL")
    for table in _ADDED_TABLES:
        connection.execute(f"CREATE TABLE IF NOT EXISTS {table}")


def epoch_columns(connection: sqlite3.Connection) -> set[str]:
    return {name for (name,) in connection.execute("SELECT name FROM pragma_table_info('epochs')")}


def refuse_newer_store(path: Path, connection: sqlite3.Connection) -> int:
    """Returns the store's version."""
    version: int = connection.execute("PRAGMA user_version").fetchone()[0]
    if version > STORE_VERSION:
        raise InputError(f"{path}: store version {version} needs a newer gridkeel; this one reads {STORE_VERSION}")
    return version


def connect_read_only(path: Path) -> sqlite3.Connection:
    address = path.resolve().as_uri()
    connection = sqlite3.connect(f"{address}?mode=ro", uri=True)
    try:
        connection.execute("PRAGMA user_version")
    except sqlite3.Error as error:
        connection.close()
        if not error.sqlite_errorname.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_IOERR")):
            raise
        # Reading in WAL mode needs files beside the store, which a full or read-only disk cannot give.
        return sqlite3.connect(f"{address}?immutable=1", uri=True)
    return connection


@contextmanager
def reading_store(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that is safe beside a running daemon. Raises InputError for a missing, damaged or newer store."""
    if not path.is_file():
        raise InputError(f"{path}: there is no record yet; `gridkeel run` makes one")
    try:
        with closing(connect_read_only(path)) as connection:
            refuse_newer_store(path, connection)
            yield connection
    except sqlite3.Error as error:
        raise InputError(f"{path}: the record cannot be read ({error})") from error
