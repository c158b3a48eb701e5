"""Matrix products of logs."""

import torch
from torch import Tensor

from dopgpu.dense.chart import in_full_precision
from dopgpu.dense.log_chart import log_sum
from dopgpu.dense.potentials import largest

_CELLS = 2**22  # that one piece of a product by maxima holds


class LogProduct:
    """Multiplies rows [B, rows, X] with a `matrix` [B or 1, X, Y], in logs. It is right for any values.

    It leaves log space for the product, and computes again in logs just the entries that came out too small to trust.
    """

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix
        self._shift = largest(matrix, 1)
        self._linear = (matrix - self._shift).exp().squeeze(0)
        self._least = torch.finfo(matrix.dtype).tiny ** 0.4  # second derivatives divide by a sum's square

    def __call__(self, rows: Tensor) -> Tensor:
        shift = largest(rows, 2)
        with in_full_precision(rows):
            sums = (rows - shift).exp() @ self._linear
        is_small = sums < self._least
        logs = (sums.masked_fill(is_small, 1).log() + shift + self._shift).masked_fill(is_small, -torch.inf)
        if not is_small.any():
            return logs
        is_possible = rows.isfinite().float() @ self._matrix.isfinite().float().squeeze(0) > 0
        sentence, row, column = (is_small & is_possible).nonzero(as_tuple=True)
        terms = rows[sentence, row] + self._matrix.mT[sentence % len(self._matrix), column]
        return logs.index_put((sentence, row, column), log_sum(terms, 1))


class MaxProduct:
    """Like `LogProduct`, with the greatest term in place of each sum."""

    def __init__(self, matrix: Tensor) -> None:
        self._matrix = matrix

    def __call__(self, rows: Tensor) -> Tensor:
        pieces = rows.split(max(1, _CELLS // (len(rows) * self._matrix[0].numel())), 1)
        return torch.cat([(piece[..., None] + self._matrix[:, None]).amax(2) for piece in pieces], 1)
