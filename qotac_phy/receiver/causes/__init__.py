"""Find the true cause of a burst's failure. Start at `name_true_cause` in `explain.py`.

Nothing here runs for a burst without flags, and nothing here changes a row.
"""
