"""Time long studies and networks of awkward shape, some of them beside an earlier checkout.

python examples/benchmarks/scale.py CASES [--earlier FOLDER] [--only WORD...] [--save FILE]

Each row compares one figure of a job in `scale_jobs.py` with that of another job, or with a number.
A job that begins with "earlier" runs on the checkout in FOLDER, and its rows need that option.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
QUICK, DEFAULT, YEAR = "rolled 14 0.1", "rolled 14", "resumed 366 0.1"
UCJL = ["case89pegase-02", "case1354pegase-02", "case1888rte-02", "case2383wp-02"]
UCJL = [f"default ucjl/{name}.json.gz" for name in (*UCJL, "or-lib-100_0_1_w")]
HULLS = ["belgium-autumn-weekend", "california", "ferc", "goc-2000", "isone-2100", "pegase-1354"]
HULLS += ["pypsa-eur-40", "rts-nodal", "rts-nodal-week", "scigrid-de"]
OTHERS = [f"hull {name}.nc" for name in HULLS]
OTHERS += [f"default {name}.nc" for name in ("california", "ferc", "pypsa-eur-40", "rts-nodal")]
OTHERS += ["even scigrid-de.nc", "even isone-2100.nc", "noisy rte-6468.nc"]

# (job, figure, the job or the number that it is divided by, largest ratio)
ROWS = [
    (QUICK, "seconds a window", "window_model", 0.5),
    (QUICK, "schedule_cost", f"earlier {DEFAULT}", 1.005),
    (DEFAULT, "seconds a window", "window_model", 2),
    (DEFAULT, "schedule_cost", f"earlier {DEFAULT}", 1.001),
    (YEAR, "seconds", 900, 1),
    (YEAR, "megabytes", 2000, 1),
    ("one_call 91", "seconds", "one_call 7", 17),
    ("one_call 366", "seconds", 900, 1),
    ("one_call 366", "megabytes", 8000, 1),
    ("reactor 1000", "seconds", "reactor 0", 3),
    ("orders binary", "seconds", "orders divisible", 3),
    ("budgets ferc", "seconds", "hull ferc.nc", 10),
    ("default scigrid-de.nc", "seconds", 120, 1),
    ("default scigrid-de.nc", "schedule_cost", 12_879_076.5, 1),
    *((job, "seconds", f"earlier {job}", 0.5) for job in UCJL),
    *((job, "schedule_cost", f"earlier {job}", 1) for job in UCJL),
    *(
        (f"rules {a}.nc", "slowest rule over chp", 1, 5)
        for a in ("rts-nodal", "ferc", "pegase-1354")
    ),
    *((job, "seconds", f"earlier {job}", 1.2) for job in OTHERS),
]


def measure(job, arguments):
    """Run a job in a process of its own. Return its figures, or none if it fails."""
    checkout = arguments.earlier if job.startswith("earlier ") else HERE.parents[1]
    words = job.removeprefix("earlier ").split()
    command = [sys.executable, HERE / "scale_jobs.py", arguments.cases, *words]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=False)
    return {} if done.returncode else json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, help="the folder of the networks")
    parser.add_argument("--earlier", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--only", nargs="+", default=[""], help="rows whose job has such a word")
    parser.add_argument("--save", type=Path, help="keep measurements here, and skip those present")
    arguments = parser.parse_args()
    saved = arguments.save and arguments.save.exists()
    found = json.loads(arguments.save.read_text()) if saved else {}

    def figure_of(job, figure):
        if not isinstance(job, str):
            return job
        if job not in found:
            found[job] = measure(job, arguments)
            if arguments.save:
                arguments.save.write_text(json.dumps(found, indent=1))
        return found[job].get(figure, float("nan"))

    for job, figure, other, most in ROWS:
        lacks_checkout = str(other).startswith("earlier") and not arguments.earlier
        if any(word in job for word in arguments.only) and not lacks_checkout:
            ours, reference = figure_of(job, figure), figure_of(other, figure)
            verdict = "met" if ours / reference <= most else "MISSED"
            print(
                f"{job}, {figure}, against {other}: {ours:,.2f} / {reference:,.2f} = "
                f"{ours / reference:.4f} (at most {most}) {verdict}",
                flush=True,
            )


if __name__ == "__main__":
    main()
