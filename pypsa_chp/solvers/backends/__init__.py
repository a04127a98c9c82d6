"""The calls to other people's solvers: each takes a `Program` as it is, and returns a `Solution`.

No back end reports a limit that its caller did not set, or takes a failure for a proof that there
is no optimum; it raises instead. `Solver` chooses among them.

Modules, in reading order:

- `highs`: LPs and MILPs on HiGHS, with bases, MIP starts and retries after numerical trouble
- `warm_lp`: an LP on HiGHS that is solved again and again, each time in a few pivots
- `conic`: QPs and perspective relaxations on Clarabel
- `penalties`: take very large costs out of a QP before Clarabel sees it
- `external`: LPs and MILPs on any other solver that linopy drives
- `dialects`: each such solver's options for a gap, limits and a MIP start
- `statuses`: what each such solver's termination status means
"""
