"""Searches that run on the host, so that they serve formulas and simulators alike."""
