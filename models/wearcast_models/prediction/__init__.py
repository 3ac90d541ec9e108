"""From a filtered state to a distribution of remaining useful life."""
