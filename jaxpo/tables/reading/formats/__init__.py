"""From the bytes of each file format to cells, or for Parquet to a DataFrame."""
