"""The state of units and storage just before a window.

`InitialState` takes a window of the user's network and returns it on a copy from which PyPSA reads
the right statuses, outputs and storage levels. They come from the stored results before the window,
and else from attributes such as `up_time_before` and `e_initial`. Which of the two holds depends on
how the stored results came about, which `provenance` works out.

In reading order:

- `record`: the list of this package's solves, kept in `n.meta`
- `digests`: hashes of stored results, by which the record recognises its solves
- `provenance`: which snapshots have results, and which solve produced them
- `levels`: the level from which each storage begins
- `initial`: `InitialState`, and the units' history as PyPSA reads it
- `cutting`: one window of a rolled run as a network of its own
"""
