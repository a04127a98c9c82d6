"""Compare every pricing rule on a day-ahead market, and write a report."""

import pypsa_chp

n = pypsa_chp.examples.day_ahead()
schemes = ["lmp", "chp", "chp_qualified", "chp_committed", "aic", "aic_cycle"]
schemes += ["join", "min_make_whole", "fast_start", "relaxed"]
result = pypsa_chp.price(n, schemes=schemes, mip_gap=1e-3)
print(result.chp.summary().T.round(2).to_string())
result.chp.to_html("rules.html")
