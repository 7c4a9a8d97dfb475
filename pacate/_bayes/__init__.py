"""The default model.

Its modules, in the order of a fit:

- ``procedure``: from rows in money to a rule. Each fold repeats it.
- ``fitting``: the baseline, and then each arm against the control.
- ``contrast``: one arm as a regression, and its sums for any features.
- ``candidates``, ``screening``: what the effect may vary with, and its best few.
- ``search``, ``posterior``: each single effect's probability over those candidates.
- ``index``: the profit-aligned line, as one more input.
- ``all_rows``: on Dask, the same sums over every row.
- ``pruning``: the few features that a rule stores.
- ``drivers``, ``wording``: the table of what was found.
"""
