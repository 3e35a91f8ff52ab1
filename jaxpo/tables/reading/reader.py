"""Read a table of scenarios by assets from a file or a folder, as people save them."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from jaxpo.errors import InputError, listing, naming
from jaxpo.tables.labels import Labelled, order_of, refuse_repeats
from jaxpo.tables.reading import sources
from jaxpo.tables.reading.cells import Cells
from jaxpo.tables.reading.delimited import delimited_cells
from jaxpo.tables.reading.parquet import parquet_columns, parquet_frame
from jaxpo.tables.reading.selection import file_columns
from jaxpo.tables.reading.workbooks import workbook_cells, workbook_kind
from jaxpo.tables.schema.blocks import joined
from jaxpo.tables.schema.options import Options
from jaxpo.tables.schema.tables import Meaning, meaning_of

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"


@contextlib.contextmanager
def about(path: Any) -> Iterator[None]:
    """Put a file's name in front of any error about it."""
    with naming(path if isinstance(path, str | os.PathLike) else "read_table"):
        try:
            yield
        except MemoryError as error:
            raise InputError("it needs more memory than this process can have.") from error


def as_dataframe(table: Labelled) -> pd.DataFrame:
    """A table with its labels."""
    return pd.DataFrame(table.values, table.rows, table.columns, copy=False)


@dataclass
class Reading:
    """The reading of one input, which keeps a record of what it understood."""

    options: Options
    facts: dict[str, str] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    unpacked: int = 0  # bytes, over all the files of a folder or an archive

    def opened(self, file: sources.Source) -> Cells | pd.DataFrame | list[sources.Source]:
        """A file's content. Its first bytes tell the format, since names can mislead."""
        content, layers = sources.without_packing(file.read())
        self.unpacked += len(content)
        sources.check_bytes("all that it unpacks to", self.unpacked)
        if layers:
            self.facts["Packing"] = ", ".join(layers)
        if content.startswith(b"PAR1"):
            self.facts["Format"] = "Parquet"
            return parquet_frame(content)
        archive = sources.archive_in(content) if content.startswith(sources.ZIP) else None
        if archive and not workbook_kind(archive):
            self.facts["Packing"] = "zip"
            return sources.members(archive)
        if archive or content.startswith(OLD_WORKBOOK):
            return workbook_cells(content, archive, self.options, self.facts)
        self.facts["Format"] = "text"
        return delimited_cells(content, self.options, self.facts, self.left_out)

    def content(
        self, source: sources.Source | list[sources.Source], depth: int = 0
    ) -> tuple[Any, str]:
        """What a file holds and its stem; for a folder or an archive, its one file or a list."""
        if depth > 2 * sources.MOST_LAYERS:
            raise InputError("it is packed too many times over. Unpack it first.")
        if isinstance(source, sources.Source):
            found = self.opened(source)
            return (
                self.content(found, depth + 1) if isinstance(found, list) else (found, source.stem)
            )
        files = sources.tables_among(source, self.left_out)
        if chosen := [each for each in files if self.options.table in (each.name, each.stem)]:
            files, self.options = chosen, dataclasses.replace(self.options, table=None)
        if len(files) > 1:
            return files, ""
        self.facts["File"] = files[0].name
        with naming(files[0].name):
            return self.content(files[0], depth + 1)

    def load(self, path: Any) -> tuple[Any, str]:
        """The ``content`` at a path."""
        place = sources.as_path(path)
        if os.path.isdir(place):
            return self.content(sources.files_in(place))
        return self.content(
            sources.Source(place.name, 0, functools.partial(sources.read_bytes, place))
        )

    def understood(self, content: Cells | pd.DataFrame, stem: str) -> Meaning:
        """What one file's content means."""
        if isinstance(content, pd.DataFrame):
            table = parquet_columns(content, self.options)
        else:
            table = file_columns(content, self.options, self.facts, self.left_out)
        table.facts, table.left_out = self.facts, self.left_out
        return meaning_of(table, stem)

    def one_for_each_asset(self, files: list[sources.Source]) -> Meaning:
        """Files that hold one asset each, named after them and joined by date."""
        stems, names = pd.Index([each.stem for each in files]), self.options.column_names
        refuse_repeats(stems, "its files", "name")
        if names and stems.isin(list(map(str, names))).any():
            order_of(pd.Index(list(map(str, names))), stems, "columns=", "file", partial=True)
            files = [files[stems.get_loc(str(name))] for name in names]
            self.options = dataclasses.replace(self.options, columns=None)
        parts, options = {}, self.options
        for file in files:
            with naming(file.name):
                one = Reading(options, unpacked=self.unpacked)
                content, _ = one.content(file, 1)
                if isinstance(content, list):
                    raise InputError("it is an archive of several files, inside another.")
                table = as_dataframe(one.understood(content, file.stem).one(options.field))
                if table.shape[1] != 1:
                    raise InputError(
                        f"it has the columns {listing(table.columns, 12)}, and each of "
                        f"{len(files)} files must give one asset. Choose a column with field=, or "
                        f"one file with table={file.name!r}."
                    )
            parts[file.name], self.unpacked = table.set_axis([file.stem], axis=1), one.unpacked
            self.left_out += [f"in {file.name}, {each}" for each in one.left_out]
            for heading, fact in one.facts.items():
                self.facts[heading] = fact if self.facts.get(heading, fact) == fact else "differs"
        self.facts["Layout"] = f"{len(files)} files, one for each asset, joined by date"
        whole = joined(parts)
        rows = None if isinstance(whole.index, pd.RangeIndex) else whole.index
        return Meaning.of(Labelled(whole.to_numpy(), rows, whole.columns), options.field)

    def meaning(self, path: Any) -> Meaning:
        """What the file or folder at a path means."""
        content, stem = self.load(path)
        if isinstance(content, list):
            return self.one_for_each_asset(content)
        meaning = self.understood(content, stem)
        if "File" in self.facts and os.path.isdir(sources.as_path(path)) and not meaning.is_long:
            table = meaning.one(self.options.field)  # a folder of one file names its asset too
            table = (
                table._replace(columns=pd.Index([stem])) if table.values.shape[1] == 1 else table
            )
            return Meaning.of(table, self.options.field)
        return meaning
