"""Price a system-wide reserve and a local one that share the same headroom."""

import pypsa_chp

n = pypsa_chp.examples.day_ahead()
load = n.loads_t.p_set.sum(axis=1)
south = n.generators.query("committable and bus == 'South'").index
reserves = [
    pypsa_chp.Reserve("system", requirement=0.05 * load),
    pypsa_chp.Reserve("south", requirement=60, providers=south, maximum=40, cost=1.5),
]
result = pypsa_chp.price(n, reserves=reserves, schedule=None)
print(result.reserve_price.sel(scheme="chp").to_pandas().round(2))
