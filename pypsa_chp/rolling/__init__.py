"""A rolling horizon: clear and price window by window, and settle over the whole run.

It takes a network and the options of `price`, and returns one result for all snapshots. Each window
goes through the stages of `pipeline` as a job, here or on an executor. It keeps its first
snapshots, and the rest is look-ahead. The windows' schedules and prices are then joined, and
settled once on the model of the whole run, so that a best response sees the whole run.

Modules, in reading order:

- `api`: `price_rolling`.
- `windows`: where each window lies, and its job.
- `whole_model`: the model of all snapshots. `cut_model`: a window's model, cut from that.
- `job`: the work on one window. `workers`: running jobs, and redoing lost ones.
- `run`: the order of the jobs, and what they have produced. `prices`: one scheme's part of that.
- `coupling`: the constraints that hold within each window, such as cyclic storage and budgets.
- `joining`: the whole run's model with each window's coupling constraints.
- `reuse`: whether the schedule on the network is settled, or a new one is rolled.
- `checkpoint`, `digests`, `resume`: finished windows on disk, and their checks on reading.
"""
