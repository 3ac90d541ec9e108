"""The built-in kinds of asset, one package each."""
