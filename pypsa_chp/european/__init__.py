"""The European clearing: the cheapest schedule that has prices at which no uplift is paid.

At *supporting* prices no participant with integer decisions loses money, and nobody wants another
dispatch of its commitment. A participant may still be left out although it would gain. Takes a
`Problem` and its least-cost schedule, and returns a `Clearing` with such prices.

In reading order:

- `idle`: how each participant does nothing, and the refusal of a market in which one cannot
- `support`: the LP that finds supporting prices for a schedule, or shows that there are none
- `cuts`: rows that cut a commitment without such prices off the MILP
- `search`: solve, test, cut and repeat; and a first answer by dropping those who lose
"""
