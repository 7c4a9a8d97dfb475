"""From the caller's data to checked, aligned rows with their scores.

This is the only place where input is checked and rows are dropped.
"""
