"""The network that reads the encoder's vectors, and gives each word a tag and each span a chain."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from dopgpu.encoders.chains import Classes
from dopgpu.kernels.segments import take, to_device

_DROPOUT = 0.2

# A saved model's weights have these shapes.
_SIZE = 256
_LAYERS = 2


class _BothWays(nn.Module):
    """A BiLSTM that reads no padding before a word. Packed sequences would do that too, but are slow on a CPU."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.rightward = nn.LSTM(size, size // 2, batch_first=True)
        self.leftward = nn.LSTM(size, size // 2, batch_first=True)

    def forward(self, words: Tensor, lengths: Tensor) -> Tensor:
        """[B, n, size] from the same."""
        places = torch.arange(words.shape[1], device=words.device)
        mirrored = ((lengths[:, None] - 1 - places) % len(places))[..., None]
        leftward, _ = self.leftward(words.take_along_dim(mirrored, 1))
        rightward, _ = self.rightward(words)
        return torch.cat([rightward, leftward.take_along_dim(mirrored, 1)], 2)


class SpanNetwork(nn.Module):
    mean: Tensor  # [width] of the encoder's vectors in training
    deviation: Tensor

    def __init__(self, width: int, classes: Classes) -> None:
        super().__init__()
        size = min(_SIZE, 2 * width)
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("deviation", torch.ones(width))
        self.dropout = nn.Dropout(_DROPOUT)
        self.narrow = nn.Sequential(nn.Linear(width, size), nn.GELU())
        self.context = nn.ModuleList(_BothWays(size) for _ in range(_LAYERS))
        self.ends = nn.Linear(2 * size, 2 * size)
        self.to_chain = nn.Sequential(nn.LayerNorm(size), nn.ReLU(), nn.Linear(size, len(classes.chains)))
        self.to_tag = nn.Linear(size, len(classes.tags) + 1)  # the last is for a word without a tag
        self.float()

    def forward(self, vectors: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """From [words, width] for each: the gaps between words [B, n + 1, 2 size], and tags' logits [B, n, T]."""
        lengths = to_device(torch.tensor(list(map(len, vectors))), self.mean.device)
        padded = pad_sequence(list(vectors), batch_first=True).to(self.mean.device)
        words = self.narrow(self.dropout((padded - self.mean) / self.deviation))
        for layer in self.context:
            words = words + layer(self.dropout(words), lengths)
        is_word = torch.arange(words.shape[1], device=words.device) < lengths[:, None]
        around = pad(self.dropout(words) * is_word[..., None], (0, 0, 1, 1))
        return self.ends(torch.cat([around[:, :-1], around[:, 1:]], 2)), self.to_tag(words)

    def chains(self, gaps: Tensor, spans: Tensor) -> Tensor:
        """[X, chains] the logits for `spans` [3, X], by sentence, start and end."""
        opening, closing = gaps.flatten(0, 1).chunk(2, 1)
        start, end = spans[0] * gaps.shape[1] + spans[1:]
        return self.to_chain(take(opening, start) + take(closing, end))
