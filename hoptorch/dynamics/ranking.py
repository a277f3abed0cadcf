"""The least few in each row, with the lowest index first among equals, which ``topk`` does not promise."""

import torch
from torch import Tensor


def least(values: Tensor, k: int) -> Tensor:
    """The ``(rows, k)`` places of the least ``values``, in rising order of place."""
    if k == 1:
        return values.argmin(1, keepdim=True)
    last = values.topk(k, largest=False).values[:, -1:]
    count = values.shape[1]
    places = torch.arange(count, dtype=torch.int32, device=values.device)
    claims = torch.where(values < last, -1, torch.where(values == last, places, count))
    return claims.topk(k, largest=False).indices.sort().values


def nearest_first(index: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Both sorted by distance. Equals keep their order."""
    distance, order = distance.sort(dim=1, stable=True)
    return index.gather(1, order), distance
