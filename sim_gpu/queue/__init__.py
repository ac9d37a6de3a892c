"""Simulators of a waiting line: the models ``queue``, ``multiclass`` and ``tasking``."""
