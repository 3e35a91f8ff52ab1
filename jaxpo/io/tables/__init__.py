"""Tables of scenarios and of assets, as people save them."""

from jaxpo.io.tables.reader import read_table

__all__ = ["read_table"]
