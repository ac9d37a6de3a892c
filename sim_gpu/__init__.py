"""Lockstep simulators, in JAX alone.

Replications lie side by side on the last axis. Times are float32 and relative (work left, time
waited), in units of the mean service time, so they keep their digits over any length of run.
"""
