"""The set of all optimal hull prices, where there are many.

Takes a search that has ended at an optimal vertex, and returns ranges or one point of that set.

- `price_face`: the optimal duals of one LP.
- `optimal_prices`: their ranges, and the point nearest to a target.
"""
