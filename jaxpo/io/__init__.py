"""Bytes to tables and back. Nothing here computes."""
