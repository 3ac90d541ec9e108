"""The one ranking of a fleet, and the one wording of a status."""
