"""A run above the engine: its settings and its state, the phases of a chain, their windows, and handing over.

Outside `jit` all of this is plain Python and NumPy, and compiles nothing of its own.
"""
