"""This package parses the bytes of files and messages into tables of rows.

It knows file and wire formats only. The `meaning` package interprets the headers and the cells.
"""
