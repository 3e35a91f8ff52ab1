"""From a path to a ``TableSchema``: unpack it, tell its format, and join a folder's files."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from typing import Any, TypeAlias

import pandas as pd

from jaxpo.errors import InputError, listing, naming
from jaxpo.tables.labels import Labelled, look_up_labels, refuse_repeats
from jaxpo.tables.reading import sources
from jaxpo.tables.reading.formats.delimited import delimited_cells
from jaxpo.tables.reading.formats.parquet import parquet_columns, parquet_frame
from jaxpo.tables.reading.formats.workbooks import workbook_cells, workbook_kind
from jaxpo.tables.reading.grid.cells import Cells
from jaxpo.tables.reading.grid.selection import file_columns
from jaxpo.tables.reading.sources import Source
from jaxpo.tables.schema.blocks import join_by_date
from jaxpo.tables.schema.inference import TableSchema, infer_schema
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.report import ReadReport

XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"

Loaded: TypeAlias = Cells | pd.DataFrame | list[Source]
"""The cells of text or a sheet, the frame of a Parquet file, or the files in an archive."""


@contextlib.contextmanager
def naming_file(path: Any) -> Iterator[None]:
    """Put a file's name in front of any error about it."""
    with naming(path if isinstance(path, str | os.PathLike) else "read_table"):
        try:
            yield
        except MemoryError as error:
            raise InputError("it needs more memory than this process can have.") from error


@dataclasses.dataclass
class Reader:
    """Reads one file or folder.

    Attributes:
        options: Those of ``read_table``. One that has chosen among files is dropped.
        report: What was understood so far.
        unpacked: The bytes so far, over all the files of a folder or an archive.
    """

    options: Options
    report: ReadReport = dataclasses.field(default_factory=ReadReport)
    unpacked: int = 0

    def parse(self, file: Source) -> Loaded:
        """Parse one file. Its first bytes tell the format, since names can mislead."""
        content, layers = sources.decompress(file.read())
        self.unpacked += len(content)
        sources.check_bytes("all that it unpacks to", self.unpacked)
        if layers:
            self.report.facts["Packing"] = ", ".join(layers)
        if content.startswith(b"PAR1"):
            self.report.facts["Format"] = "Parquet"
            return parquet_frame(content)
        archive = sources.open_archive(content) if content.startswith(sources.ZIP) else None
        if archive and not workbook_kind(archive):
            self.report.facts["Packing"] = "zip"
            return sources.archive_files(archive)
        if archive or content.startswith(XLS_SIGNATURE):
            return workbook_cells(content, archive, self.options, self.report)
        self.report.facts["Format"] = "text"
        return delimited_cells(content, self.options, self.report)

    def unwrap(self, source: Source | list[Source], depth: int = 0) -> tuple[Loaded, str]:
        """Descend through archives that hold one table, or one that ``table=`` chooses.

        Returns:
            The content of the file at the bottom, and its stem; or the files, if several are left.

        Raises:
            InputError: If archives are nested too deeply.
        """
        if depth > 2 * sources.MOST_LAYERS:
            raise InputError(sources.TOO_DEEP)
        if isinstance(source, Source):
            if isinstance(found := self.parse(source), list):
                return self.unwrap(found, depth + 1)
            return found, source.stem
        files = sources.table_files(source, self.report.left_out)
        if chosen := [each for each in files if self.options.table in (each.name, each.stem)]:
            files = chosen
            self.options = dataclasses.replace(self.options, table=None)
        if len(files) > 1:
            return files, ""
        self.report.facts["File"] = files[0].name
        with naming(files[0].name):
            return self.unwrap(files[0], depth + 1)

    def load(self, path: Any) -> tuple[Loaded, str]:
        """``unwrap`` the file or the folder at a path."""
        file = sources.as_path(path)
        if os.path.isdir(file):
            return self.unwrap(sources.folder_files(file))
        return self.unwrap(Source(file.name, 0, functools.partial(sources.read_bytes, file)))

    def infer(self, content: Cells | pd.DataFrame, stem: str) -> TableSchema:
        """Infer the schema of one file's content."""
        if isinstance(content, pd.DataFrame):
            table = parquet_columns(content, self.options)
        else:
            table = file_columns(content, self.options, self.report)
        table.report = self.report
        return infer_schema(table, stem)

    def join_files(self, files: list[Source]) -> TableSchema:
        """Read files that hold one asset each, and join them by date.

        ``columns=`` chooses among the files if it names any, and otherwise within each file.

        Returns:
            One table, with the files' stems as the names of the assets.

        Raises:
            InputError: If a file holds several assets, or several files.
        """
        stems = pd.Index([each.stem for each in files])
        refuse_repeats(stems, "its files", "name")
        names = list(map(str, self.options.column_names or ()))
        if stems.isin(names).any():
            look_up_labels(pd.Index(names), stems, "columns=", "file", partial=True)
            files = [files[stems.get_loc(name)] for name in names]
            self.options = dataclasses.replace(self.options, columns=None)
        parts = {}
        facts = self.report.facts
        for file in files:
            with naming(file.name):
                reader = Reader(self.options, unpacked=self.unpacked)
                content, _ = reader.unwrap(file, 1)
                if isinstance(content, list):
                    raise InputError("it is an archive of several files, inside another.")
                table = reader.infer(content, file.stem).read(self.options.field).to_frame()
                if table.shape[1] != 1:
                    raise InputError(
                        f"it has the columns {listing(table.columns, 12)}, and each of "
                        f"{len(files)} files must give one asset. Choose a column with field=, or "
                        f"one file with table={file.name!r}."
                    )
            parts[file.name] = table.set_axis([file.stem], axis=1)
            self.unpacked = reader.unpacked
            self.report.left_out += [f"in {file.name}, {each}" for each in reader.report.left_out]
            for heading, fact in reader.report.facts.items():
                facts[heading] = fact if facts.get(heading, fact) == fact else "differs"
        facts["Layout"] = f"{len(files)} files, one for each asset, joined by date"
        joined = join_by_date(parts)
        rows = None if isinstance(joined.index, pd.RangeIndex) else joined.index
        return TableSchema.of(Labelled(joined.to_numpy(), rows, joined.columns), self.options.field)

    def read_schema(self, path: Any) -> TableSchema:
        """Read the file or the folder at a path, up to its schema."""
        content, stem = self.load(path)
        if isinstance(content, list):
            return self.join_files(content)
        schema = self.infer(content, stem)
        if schema.is_long or not os.path.isdir(sources.as_path(path)):
            return schema
        table = schema.read(self.options.field)
        if table.values.shape[1] == 1:  # in a folder, even the only file names its asset
            table = table._replace(columns=pd.Index([stem]))
        return TableSchema.of(table, self.options.field)
