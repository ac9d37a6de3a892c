"""Seeded random studies, each raced against a general loop in Numba.

A list of workloads gets tuned, and its neighbours stay slow. The panel finds those neighbours.
"""
