"""Decisions and their value, from predictions, costs and scores.

Nothing here knows which model made the predictions.
"""
