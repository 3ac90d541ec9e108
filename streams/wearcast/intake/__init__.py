"""From a user's own names, units and times to readings, alike for files and messages."""
