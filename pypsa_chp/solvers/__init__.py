"""Linear, mixed-integer and conic programs, and the solvers that take them."""
