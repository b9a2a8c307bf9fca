"""The questions that can be asked of an operator: its trace, diagonal, gradient, and so on.

Each analysis turns the operator into a plan, chooses between an exact route and sampling by the
policy of estimators/policy.py, and returns a result that prints, plots and saves. Start with
trace.py, and then request.py, which holds the steps that all analyses share. exact/ computes traces
from determinants, and each other folder holds one analysis with its result. All of them work on one
mesh. The public functions that call them are in studies/interface.py.
"""
