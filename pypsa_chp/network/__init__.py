"""The only code that reads or writes a `pypsa.Network` or its linopy model."""
