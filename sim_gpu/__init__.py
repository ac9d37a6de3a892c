"""The simulators are recursions in JAX, and an event engine in Warp.

The module `simulator` defines the interface through which the rest of the project uses them.
"""
