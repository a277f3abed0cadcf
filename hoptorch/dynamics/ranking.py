"""Top-k selection in which the lowest index wins a tie, which ``torch.topk`` does not guarantee."""

import torch
from torch import Tensor


def smallest_k(values: Tensor, k: int) -> Tensor:
    """Return the ``(rows, k)`` indices of the ``k`` smallest values in each row, in order of index."""
    if k == 1:
        return values.argmin(1, keepdim=True)
    kth_value = values.topk(k, largest=False).values[:, -1:]
    num_columns = values.shape[1]
    columns = torch.arange(num_columns, dtype=torch.int32, device=values.device)
    # Select again, by a priority: first all values below the k-th, then those equal to it, by index.
    priority = torch.where(values == kth_value, columns, num_columns)
    priority = torch.where(values < kth_value, -1, priority)
    return priority.topk(k, largest=False).indices.sort().values


def sort_by_distance(index: Tensor, distance: Tensor) -> tuple[Tensor, Tensor]:
    """Sort each row of ``index`` and ``distance`` by distance. Equal distances keep their order."""
    distance, order = distance.sort(dim=1, stable=True)
    return index.gather(1, order), distance
