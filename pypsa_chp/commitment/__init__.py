"""The schedule that is settled: found, or taken from the network."""
