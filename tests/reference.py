"""The formulas as plain, slow loops over Python numbers. Nothing here uses hoptorch."""

import itertools


def hebb(patterns):
    n = len(patterns[0])
    return [[0 if i == j else sum(x[i] * x[j] for x in patterns) for j in range(n)] for i in range(n)]


def storkey(patterns, palimpsest=False):
    n = len(patterns[0])
    w = [[0.0] * n for _ in range(n)]
    for x in patterns:
        # The local field at i, leaving out i and j; the palimpsest leaves nothing out.
        h = [
            [sum(w[i][k] * x[k] for k in range(n) if palimpsest or k not in (i, j)) for j in range(n)]
            for i in range(n)
        ]
        w = [
            [(w[i][j] + (x[i] * x[j] - x[i] * h[j][i] - h[i][j] * x[j]) / n) * (i != j) for j in range(n)]
            for i in range(n)
        ]
    return w


def field(w, b, s, i):
    return sum(w[i][j] * s[j] for j in range(len(s))) + b[i]


def energy(w, b, s):
    units = range(len(s))
    return -sum(w[i][j] * s[i] * s[j] for i in units for j in units) / 2 - sum(b[i] * s[i] for i in units)


def decide(h, old, tie="keep"):
    if h == 0:
        return 1 if tie == "positive" or old == 0 else old
    return 1 if h > 0 else -1


def recall(field_at, probe, known=None, update="async", order=None, tie="keep", max_steps=100):
    """(state, converged, cycled, steps), for any model with a field ``field_at(state, unit)``."""
    n = len(probe)
    free = [i for i in range(n) if not (known and known[i])]

    def wanted(s, i):
        return decide(field_at(s, i), s[i], tie) if i in free else s[i]

    s = [wanted(probe, i) if probe[i] == 0 else probe[i] for i in range(n)]
    history = [list(s)]
    for _ in range(max_steps):
        if update == "sync":
            s = [wanted(s, i) for i in range(n)]
        elif update == "async":
            for i in range(n) if order is None else order:
                s[i] = wanted(s, i)
        else:
            for _ in range(n):
                restless = [i for i in free if wanted(s, i) != s[i]]
                if restless:
                    s[min(restless, key=lambda i: s[i] * field_at(s, i))] *= -1
        if s == history[-1]:
            break
        history.append(list(s))
        if update == "sync" and len(history) > 2 and s == history[-3]:
            return s, False, True, len(history) - 1
    return s, all(wanted(s, i) == s[i] for i in range(n)), False, len(history) - 1


def all_states(n, levels=(-1, 1)):
    return [list(s) for s in itertools.product(levels, repeat=n)]
