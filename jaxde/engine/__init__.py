"""One phase of one solver: its generations, in a window of evaluations, on the record of a run.

The engine knows no chain, no sign of the goal, no front, no journal and no pool.
"""
