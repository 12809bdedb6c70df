"""Who evaluates the points.

`fused` compiles the objective into the search, `stepped` takes turns with it, and in `told` the user calls it.
`running` goes through a run's phases with either of the first two.
"""
