"""The estimator on plain arrays: objective, solver, covariance, choice of sigma.

Nothing here knows of pandas, formulas or statsmodels. Data arrive as blocks of
rows and leave as small sums. Arrays that hold one value per arm and row have
the arms first, ``(arms, rows)``; one treated arm is the case ``arms == 1``.
"""
