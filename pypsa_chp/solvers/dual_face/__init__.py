"""The set of all optimal duals of a convex program, which decides whether prices are unique.

`DualFace.of` takes the program's linearisation at one optimal point, and returns the polyhedron of
the duals that meet complementary slackness with it. `DualFace.least` minimises a linear function
over it, which gives the range of a price. `nearest_duals` projects a target onto it, which picks
one of several optimal prices.

Modules, in reading order:

- `polyhedron`: `DualFace`, its LPs, and the test of which duals are unique
- `min_norm_point`: projection onto a thin polyhedron, by Wolfe's minimum-norm point method
- `projection`: projection onto a wide one, as a QP
- `wide_range`: `nearest_duals`, which refines the projection where prices differ widely in size
"""
