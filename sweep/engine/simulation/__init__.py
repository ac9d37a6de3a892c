"""From a simulator's tallies to estimates with honest errors."""
