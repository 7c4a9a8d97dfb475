"""Put a comparison of two policies into words."""


def verdict(first, second, gap):
    """``gap`` is the first one's profit less the second's."""
    lower, upper = gap.conf_int()
    if gap.se == 0:
        return f"{first} and {second} make the same decisions on these rows."
    if lower <= 0 <= upper:
        return f"These data cannot tell {first} from {second}: the gap is {gap}."
    return f"{first} earns {'more' if lower > 0 else 'less'} than {second}: {gap}."
