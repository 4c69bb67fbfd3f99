"""python cold_ring.py KIND prints the events a second of a cold ring on the rejection-free kernel.

It uses only what was released, so it runs on whichever version of the packages comes first on the
path.
"""

import logging
import sys

import analysis

QUENCH = {"T0": 0.5, "stages": [{"T": 0.2, "duration": 3e4}]}  # some 30,000 jumps of each ring


def events_a_second(kind: str, trajectories: int) -> float:
    study = analysis.Study(
        model={"kind": kind, "size": 1000},
        protocol=QUENCH,
        ensemble={
            "trajectories": trajectories,
            "theory": False,
            "kernel": "rejection_free",
            "seed": 1,
        },
    )
    found = analysis.summary(analysis.run(study, threads=1))["kmc"]
    return found["events"] / found["seconds"]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print(events_a_second(sys.argv[1], 400))
