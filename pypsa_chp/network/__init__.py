"""The only code that reads or writes a `pypsa.Network` or its linopy model.

It takes the user's network and the snapshots to price, and returns a `Formulation`: PyPSA's own
optimisation model as arrays, with an owner for each column and row. PyPSA builds that model on a
copy of the network, so a feature that this package does not know still reaches the prices.
Afterwards `writeback` stores prices and schedule on the user's network, as `n.optimize` would.
Other packages see a network only through `Window`.

In reading order:

- `components`: PyPSA's components and attributes, grouped by their part in a market
- `versions`: all that differs between versions of PyPSA
- `private`: PyPSA's other private names
- `window`: a network's attributes over some snapshots, as arrays
- `model_options`: the options that shape the model
- `data/`: reads and checks the inputs and the stored solution
- `state/`: the state of units and storage before a window
- `model/`: builds PyPSA's model and turns it into arrays; `add_hull`
- `staleness`: whether the stored solution still belongs to the inputs
- `writeback`: writes the results onto the network
- `assigning`: writes one scheme's prices from a finished result
- `buses`: sub-networks, slack buses and voltage angles, for `writeback`
- `probe_network`: the network on which an untested version of PyPSA is checked
"""
