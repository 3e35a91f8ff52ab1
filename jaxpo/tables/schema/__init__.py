"""The role of each column and row of a table, whether it came from a file or from memory."""
