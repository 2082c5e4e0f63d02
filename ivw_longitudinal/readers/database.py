"""Querying named tables, whether they are files, in a zip archive, or in a DuckDB database."""

import re
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import BadZipFile, ZipFile, is_zipfile

import pandas as pd

from ..errors import DataError, ModelError, listing

_FILE = re.compile(r"([^.]+).*\.(parquet|csv|tsv|txt)(\.gz)?", re.I)
# Every cell is read as text and then cast, since a type guessed from the first rows may be wrong.
_TEXT = "read_csv(${}, header = true, all_varchar = true, nullstr = ['', 'NA', 'NULL']{})"


def _identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Database:
    """Some tables that are only ever read. In a query, {name} stands for the table of that name."""

    def __init__(self, connection: Any, what: str):
        self.connection, self.what = connection, what
        self.relations: dict[str, list[str]] = {}
        self.files: dict[str, list[str]] = {}
        self.archive: tuple[ZipFile, Path] | None = None
        self._paths: dict[str, list[str]] = {}

    def __contains__(self, table: str) -> bool:
        return table in self.relations or table in self.files

    def _relation(self, table: str) -> str:
        if table not in self:
            raise DataError(
                f"There is no table {table!r} in {self.what}, which has "
                f"{listing(sorted({*self.relations, *self.files}), 12) or 'no tables'}. Each table "
                "must have its name in the standard, as a CSV or Parquet file, a folder of such "
                "files, or a table of the database."
            )
        if table in self.relations:
            if len(found := self.relations[table]) > 1:
                raise DataError(
                    f"There are several tables called {table!r}: {listing(found)}. Set schema to "
                    "the one that holds the records."
                )
            return found[0]
        if table not in self._paths:
            self._paths[table] = self._on_disk(table)
        if self._paths[table][0].lower().endswith(".parquet"):
            return f"read_parquet(${table}_files, union_by_name = true)"
        return _TEXT.format(
            f"{table}_files", ", union_by_name = true" * (len(self.files[table]) > 1)
        )

    def _on_disk(self, table: str) -> list[str]:
        """A table's files. Those in an archive are unpacked, under names of our own."""
        names = self.files[table]
        places = {(PurePath(name).parent, PurePath(name).suffix.lower()) for name in names}
        if len(places) > 1 and any(PurePath(n).name.lower().split(".")[0] == table for n in names):
            raise DataError(
                f"Table {table!r} is in {self.what} more than once, as {listing(names)}. Keep one."
            )
        if self.archive is None:
            return names
        archive, folder = self.archive
        paths = [folder / f"{table}{k}{''.join(PurePath(n).suffixes)}" for k, n in enumerate(names)]
        for name, path in zip(names, paths, strict=True):
            with archive.open(name) as packed, path.open("wb") as unpacked:
                shutil.copyfileobj(packed, unpacked)
        return list(map(str, paths))

    def query(self, sql: str, values: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The rows of a query, in which $name stands for one of the `values`."""
        import duckdb

        tables = list(dict.fromkeys(re.findall(r"\{(\w+)\}", sql)))
        sql = re.sub(r"\{(\w+)\}", lambda match: self._relation(match[1]), sql)
        known = {f"{table}_files": paths for table, paths in self._paths.items()} | {
            **(values or {})
        }
        used = {name: value for name, value in known.items() if re.search(rf"\${name}\b", sql)}
        try:
            return self.connection.execute(sql, used).df()
        except duckdb.Error as error:
            reason = str(error).splitlines()[0].rstrip(".")
            raise DataError(
                f"Cannot read {listing(tables) or 'the tables'} in {self.what}. {reason}. Check "
                "that the columns have their names and types in the standard, with dates written "
                "as 2024-03-31."
            ) from error

    def columns(self, table: str) -> set[str]:
        """A table's column names, in lower case."""
        return {name.lower() for name in self.query(f"SELECT * FROM {{{table}}} LIMIT 0")}

    def find_files(self, names: Iterable[str], root: PurePath) -> None:
        """A file is a table, and also a part of the table that each of its folders names."""
        whole, parts = defaultdict(list), defaultdict(list)
        for name in sorted(names):
            *folders, file = PurePath(name).relative_to(root).parts
            hidden = any(part.startswith((".", "_")) for part in (*folders, file))
            if not hidden and (match := _FILE.fullmatch(file)):
                whole[match[1].lower()].append(name)
                for folder in {folder.lower().split(".")[0] for folder in folders}:
                    parts[folder].append(name)
        for table in {*whole, *parts}:
            self.files[table] = list(dict.fromkeys([*whole[table], *parts[table]]))

    def find_relations(self, schema: str | None) -> None:
        """Of several tables with one name, use that in `schema`, or else in the current one."""
        rows = self.query(
            "SELECT table_catalog, table_schema, table_name, "
            "table_catalog = current_database() AND table_schema = current_schema() "
            "FROM information_schema.tables"
        )
        found = defaultdict(list)
        for catalog, own, name, current in rows.itertuples(index=False):
            named = schema and schema.lower() in (own.lower(), f"{catalog}.{own}".lower())
            rank = 2 if named else int(current and schema is None)
            # A cohort or the vocabulary is often kept in another schema than the records.
            if rank or schema is None or name.lower().startswith(("cohort", "concept")):
                found[name.lower()].append((rank, ".".join(map(_identifier, (catalog, own, name)))))
        for name, places in found.items():
            self.relations[name] = [path for rank, path in places if rank == max(places)[0]]


@contextmanager
def open_database(source: Any, schema: str | None) -> Iterator[Database]:
    """From a folder, a zip archive, a DuckDB file, or a connection, which is left open."""
    try:
        import duckdb
    except ImportError:
        raise DataError(
            "Reading OMOP records needs the package's 'omop' extra: run pip install duckdb."
        ) from None
    if isinstance(source, duckdb.DuckDBPyConnection):
        database = Database(source, "the database")
        database.find_relations(schema)
        yield database
        return
    if not isinstance(source, str | PathLike):
        raise ModelError(
            "source must be a folder, a zip archive, a DuckDB file or a DuckDB connection, not a "
            f"{type(source).__name__}. To read another database, ATTACH it to a DuckDB connection."
        )
    path = Path(source).expanduser()
    if not path.exists():
        raise DataError(f"Cannot read {str(path)!r}: there is no such file or folder.")
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory()))
        stored = path.is_file() and not is_zipfile(path)
        try:
            connection = (
                duckdb.connect(str(path), read_only=True)
                if stored
                else duckdb.connect(config={"temp_directory": str(scratch / "spilled")})
            )
            database = Database(stack.enter_context(connection), repr(path.name))
            if stored:
                database.find_relations(schema)
            elif path.is_dir():
                database.find_files((str(file) for file in path.rglob("*") if file.is_file()), path)
            else:
                archive = stack.enter_context(ZipFile(path))
                database.archive = archive, scratch
                database.find_files((n for n in archive.namelist() if n[-1] != "/"), PurePath())
            yield database
        except (duckdb.Error, BadZipFile) as error:
            raise DataError(
                f"Cannot read {str(path)!r}: {str(error).splitlines()[0].rstrip('.')}. Give a "
                "folder or zip archive of the tables, or a DuckDB file. If that file is open "
                "already, give its connection."
            ) from error
