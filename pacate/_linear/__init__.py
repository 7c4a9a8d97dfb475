"""The statsmodels classes: they name things, delegate, and format."""
