"""Holds the built-in kinds (the methods that monitor a type of asset), one package each."""
