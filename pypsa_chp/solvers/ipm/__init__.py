"""An interior point method for LPs with many dense rows, such as line limits written in PTDFs.

`solve_ipm` takes a `FactoredLp`, a partition of its rows and a starting point. It returns a primal
and dual point within a given gap of the optimum, or None. The method is Mehrotra's
predictor-corrector on the normal equations. Unlike a general solver, it never multiplies out the
factors of the dense rows, and it starts from the solution of a similar LP.

Modules, in reading order:

- `predictor_corrector`: the warm start, the steps and the stopping rule
- `normal_equations`: the linear system of a step, reduced to a dense one on the linking rows
- `schur`: the compiled elimination of the private rows, which gives the Schur complement
"""
