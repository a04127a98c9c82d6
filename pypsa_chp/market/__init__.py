"""From a PyPSA network to a market: participants, their own rows, and the rows that get prices."""
