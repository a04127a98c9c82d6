"""Each participant's most profitable schedule at given prices."""
