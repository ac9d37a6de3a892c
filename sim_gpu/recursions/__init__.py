"""A recursion in JAX settles one customer in each step, for many replications at once.

Replications lie side by side on the last axis. Times are float32 and relative (work left, time
waited), so they keep their digits over any length of run.
"""
