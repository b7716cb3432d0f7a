"""Columns of numbers from a file as people really save it. Ambiguity is an error."""

from jaxmono.cli.reading.column import Column, Dialect
from jaxmono.cli.reading.files import follow_column, read_column, read_columns

__all__ = ["Column", "Dialect", "follow_column", "read_column", "read_columns"]
