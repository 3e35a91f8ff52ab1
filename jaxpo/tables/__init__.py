"""From a file or a frame to a labelled table.

Each part builds on those after it:

- ``reading``: from a path to the named columns of one table.
- ``schema``: which of those columns, or of a frame's, hold row labels, assets and fields.
- ``frames``: other libraries' tables as pandas DataFrames.
- ``parsing``: what a name, a number or a date means.
- ``labels`` and ``arrays``: the labelled matrix that results, and the conversion to floats.
"""
