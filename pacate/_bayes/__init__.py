"""The default rule: a posterior mean of the effect, from raw columns."""
