"""Every numerical tolerance, with its reason."""

# HiGHS's own feasibility tolerance: limits that cross by less still admit a schedule, as in PyPSA.
FEASIBILITY = 1e-7

# The master and the oracles run tighter, so that their errors stay below the certificate's gap.
TIGHT = 1e-9

# The relative gap down to which rounding lets the interior point method go.
INTERIOR_GAP = 1e-10

# A stored solution carries its solver's slack (1e-6 in a MILP) and perhaps a file's rounding.
STORED = 1e-5

# The relative change in a market's number that counts as a file's rounding. Single precision errs
# by up to 6e-8 in each of the inputs that make up such a number.
FILE_ROUNDING = 5e-7

# The usual solver default for calling a status whole.
INTEGRALITY = 1e-6

# Relative size of the rounding error in a sum of doubles of mixed magnitude.
ROUNDING = 1e-12

# linopy drops smaller coefficients before a solve. Presolve would take such noise at its word.
NEGLIGIBLE_COEFFICIENT = 1e-10

# Relative disagreement between two routes to one amount of money that signals a fault.
CONSISTENCY = 1e-6

# Output, in MW, below which a participant counts as idle or as standing at a limit.
NEGLIGIBLE_POWER = 1e-6

# Relative headroom above the schedule under `aic`. It bounds the price from above, and leaves
# make-whole payments of this order.
AIC_EPSILON = 1e-5

# The share of a participant's turnover up to which a loss is put down to that headroom.
AIC_REMAINDER = 10 * AIC_EPSILON

# Under `aic` the price moves the objective only through that headroom, so the search runs to here.
AIC_GAP = 1e-12

# Per MWh: a smaller price of a branch or of a limit is a solver's noise, so that does not bind.
BINDING_PRICE = 1e-6

# The share of a price within which a participant counts as indifferent between two plans. It lies
# above the error that the default `tolerance` leaves in a price, and far below a cent.
INDIFFERENCE = 2e-5

# The share of a price that a participant's parts may miss, if it is to be named as marginal.
MARGINAL_REMAINDER = 1e-3

# Per MWh: a smaller part of a price gets no line of its own in an explanation.
NEGLIGIBLE_PRICE = 1e-4
