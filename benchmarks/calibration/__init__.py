"""How often 95 % intervals hold the truth, and their mean width over the width needed.

Each module here is one part, whose `report()` prints its table.
"""

import multiprocessing


def _call(task):
    return task[0](*task[1:])


def tabulate(heading, tasks):
    """Run each (function, *arguments) in a pool. It returns a label and (coverage, width) pairs."""
    print(heading)
    with multiprocessing.get_context("spawn").Pool() as pool:
        for label, cells in pool.imap(_call, tasks):
            print(f"{label:34}" + "".join(f"{c:8.1%} {w:4.2f}" for c, w in cells), flush=True)
