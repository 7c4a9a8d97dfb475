"""A list drawn up unit by unit, in plain Python. It shares no code with pacate."""

import math
from collections import defaultdict

TINY = 1e-9


def path(options):
    """Return the arms that a growing budget gives a unit, each with its return.

    ``options`` has each arm's (gain, price), the control's first.
    """
    arm, steps = 0, []
    while True:
        moves = []
        for new, (gain, price) in enumerate(options):
            more, dearer = gain - options[arm][0], price - options[arm][1]
            if new and (more > 0 < dearer or (arm == 0 and more >= 0)):
                rate = (0, float(f"{more / dearer:.9e}")) if dearer else (1, more)
                moves.append((rate, -dearer, -new))
        if not moves:
            return steps
        rate, _, new = max(moves)
        steps.append((rate, arm, -new))
        arm = -new


def slow_list(units, budget=None, share=None, size=1.0, divisible=False, skip=True):
    """Return, for each unit, the part of it that gets each arm.

    Every unit counts ``size`` times. Without ``skip``, buying stops at the first step
    that does not fit.
    """
    places = math.inf if share is None else share * len(units) * size
    if share is not None and not divisible:
        places = math.floor(places + TINY)

    def buy(steps, money, places, priced):
        held = [[1.0] + [0.0] * (len(unit) - 1) for unit in units]
        for i, old, new in steps:
            price = size * (units[i][new][1] - units[i][old][1]) * priced
            part = held[i][old]
            if price > 0:
                part = min(part, (money + TINY * (not divisible)) / price)
            if old == 0:
                part = min(part, places / size)
            if part < 1 and not divisible:
                if skip:
                    continue
                break
            held[i][old] -= part
            held[i][new] += part
            money -= part * price
            places -= part * size * (old == 0)
        return held, money, places

    best = [max(range(1, len(unit)), key=lambda k, u=unit: u[k][0]) for unit in units]
    worthwhile = [i for i, arm in enumerate(best) if units[i][arm][0] >= 0]
    worthwhile.sort(key=lambda i: -units[i][best[i]][0])
    held, _, _ = buy([(i, 0, best[i]) for i in worthwhile], 0, places, False)
    if budget is None or spend(units, held, size) <= budget + TINY:
        return held
    steps = [(rate, i, *arms) for i, u in enumerate(units) for rate, *arms in path(u)]
    steps.sort(key=lambda step: step[0], reverse=True)  # stable: earlier units first
    held, money, places = buy([step[1:] for step in steps], budget, places, True)
    if skip and not divisible:
        _spend_the_rest(units, held, money, places)
    return held


def _spend_the_rest(units, held, money, places):
    """Move each unit at most once, to any better arm that still fits."""
    moves = []
    for i, unit in enumerate(units):
        old = held[i].index(1)
        for new, (gain, price) in enumerate(unit):
            if (more := gain - unit[old][0]) > 0:
                dearer = price - unit[old][1]
                moves.append((-more / max(dearer, 1e-100), i, new, old, dearer))
    for _, i, new, old, dearer in sorted(moves):
        if held[i][old] and dearer <= money + TINY and (old or places >= 1):
            held[i][old], held[i][new] = 0.0, 1.0
            money, places = money - dearer, places - (old == 0)


def spend(units, held, size=1.0):
    return size * sum(
        part * price
        for unit, parts in zip(units, held, strict=True)
        for (_, price), part in zip(unit, parts, strict=True)
    )


def shared(units, held):
    """Give units that the rule cannot tell apart their average list."""
    alike = defaultdict(list)
    for unit, parts in zip(units, held, strict=True):
        alike[tuple(unit)].append(parts)
    means = {
        unit: [sum(column) / len(lists) for column in zip(*lists, strict=True)]
        for unit, lists in alike.items()
    }
    return [means[tuple(unit)] for unit in units]
