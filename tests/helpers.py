import torch


def outcomes(result):
    """A Recall as one (state, converged, cycled, steps) of plain Python values for each probe."""
    fields = (result.state, result.converged, result.cycled, result.steps)
    return list(zip(*(field.tolist() for field in fields), strict=True))


def seed(value=0):
    return torch.Generator().manual_seed(value)


def share_exact(states, targets):
    return (states == targets).flatten(1).all(1).float().mean().item()


def symmetric(size, spread=None):
    """Random weights: whole numbers up to ``spread``, or real ones."""
    upper = torch.randn(size, size) if spread is None else torch.randint(-spread, spread + 1, (size, size))
    return (upper.triu(1) + upper.triu(1).T).float()
