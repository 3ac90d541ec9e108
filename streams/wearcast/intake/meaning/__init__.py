"""This package interprets a table's headers and cells: names, numbers, units, times and quality."""
