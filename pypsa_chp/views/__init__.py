"""Ways to look at a result: `result.chp`."""
