"""The report: what is kept of each asset while a run streams, and the page made of it."""
