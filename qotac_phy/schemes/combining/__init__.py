"""The receiving side of the linear schemes, around the combiners of `dual_mmse.py`.

`sums.py` has the steps in order, and `error_budget.py` has the error bars and the intervals.
"""
