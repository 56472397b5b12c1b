"""Judging a link: made-up readings, the ideal model's bound, and the error against the truth."""
