"""A plan holds what is known of a network before it is simulated, whichever runner runs it."""
