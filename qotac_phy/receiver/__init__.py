"""The access point's side: samples in, results out. `decode.py` shows the stages in order.

Every stage works on a batch of bursts, which is the first axis of its arrays.
"""
