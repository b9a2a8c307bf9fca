"""ContHutch++ (Zvonek, Horning and Townsend, 2023)."""

from fem_trace.estimators.range_finder import RangeFinder


class ContHutchPP(RangeFinder):
    """tr QᴴFQ plus Hutchinson's estimate on the complement of Q, a third of the products each.

    It takes any operator, and a process for the sketch apart from that of the remainder.
    """

    name = "conthutch++"
    sketch_share = 2 / 3
