"""Nyström++ (Persson, Cortinovis and Kressner, 2022)."""

from fem_trace.estimators.nystrom import Nystrom


class NystromPP(Nystrom):
    """The trace of a Nyström approximation plus Hutchinson's estimate of what it misses.

    It takes a positive operator, and a process for the sketch apart from that of the remainder.
    """

    name = "nystrom++"
    sketch_share = 1 / 2
