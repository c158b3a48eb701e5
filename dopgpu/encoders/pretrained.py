"""A pretrained encoder, from a hub or a folder: it turns each word of a sentence into a vector."""

from __future__ import annotations

import json
import math
import os
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import accumulate, chain, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from dopgpu.errors import DopError
from dopgpu.imports import require
from dopgpu.kernels.segments import take, to_device
from dopgpu.runtime.devices import is_out_of_memory

Words = Sequence[str]

_DEPTH = 2 / 3  # the share of the layers that are kept: the last ones know less of syntax
_PIECES_AT_ONCE = 1024  # more are no faster on a CPU
_PIECES_AT_ONCE_ON_DEVICE = 16384

# A saved model's values depend on these.
_MIXED_LAYERS = 4  # a piece's vector is its mean over so many of the last layers
_LONGEST_WINDOW = 510  # pieces; RoBERTa can use two positions fewer than its configuration says
_SPELLINGS = {"``": '"', "''": '"', "-LCB-": "{", "-RCB-": "}", "-LSB-": "[", "-RSB-": "]"}
_PROBE = ("The", "naïve", "Parser", "read", "12", "句子", ".")


class Window(NamedTuple):
    """The pieces from `start` to `end` are encoded together, for the sake of those from `first` to `last`."""

    start: int
    end: int
    first: int
    last: int

    @property
    def kept(self) -> slice:
        return slice(self.first - self.start, self.last - self.start)


def windows(length: int, size: int) -> list[Window]:
    """Windows of at most `size` that overlap by half. Each piece is taken from the one in which it is most central."""
    if length <= size:
        return [Window(0, length, 0, length)]
    starts = [*range(0, length - size, max(1, size // 2)), length - size]
    cuts = [0, *((left + right + size) // 2 for left, right in pairwise(starts)), length]
    return [Window(start, start + size, *own) for start, own in zip(starts, pairwise(cuts), strict=True)]


def similar_lengths(lengths: Sequence[float], room: int) -> Iterator[list[int]]:
    """The indexes, in groups that fit in `room` when they are padded to their longest."""
    order = sorted(range(len(lengths)), key=lengths.__getitem__, reverse=True)
    first = 0
    while first < len(order):
        count = max(1, int(room // lengths[order[first]]))
        yield order[first : first + count]
        first += count


def place_of(name: str | os.PathLike[str]) -> str:
    """What a model records: a name at the hub, or a folder's whole path, which holds wherever the model is used."""
    folder = os.path.expanduser(name)
    return os.path.abspath(folder) if os.path.isdir(folder) else os.fspath(name)


@contextmanager
def _quiet(logging: Any) -> Iterator[None]:
    """transformers would list the layers that are left out."""
    verbosity = logging.get_verbosity()
    had_bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


def _fetched(name: str, layers: int | None) -> tuple[Any, Any]:
    """The tokenizer and the model. Only safetensors are read, and no code that comes with them is run."""
    transformers = require("transformers", "a model with an encoder")
    try:
        with _quiet(transformers.logging):
            config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
            if config.is_encoder_decoder:
                raise DopError("it has a decoder too; take one like BERT or RoBERTa")
            config.num_hidden_layers = layers or math.ceil(_DEPTH * config.num_hidden_layers)
            tokenizer = transformers.AutoTokenizer.from_pretrained(name, add_prefix_space=True, trust_remote_code=False)
            model, report = transformers.AutoModel.from_pretrained(
                name,
                config=config,
                use_safetensors=True,
                trust_remote_code=False,
                attn_implementation="eager",  # a configuration could otherwise name a kernel at the hub
                output_loading_info=True,
            )
        if not tokenizer.is_fast or len(tokenizer) <= len(tokenizer.all_special_ids):
            raise DopError("it lacks a tokenizer.json")
        if missing := sorted(key for key in report["missing_keys"] if not key.startswith("pooler.")):
            raise DopError(f"it lacks the weight {missing[0]}")
    except Exception as error:  # the libraries have many kinds, and tokenizers raises a bare Exception
        if is_out_of_memory(error):
            raise
        is_gone = os.path.isabs(name) and not os.path.isdir(name)
        cause = "there is no such folder" if is_gone else str(error).strip().partition("\n")[0]
        raise DopError(f"cannot load the encoder {name}: {cause}") from error
    return tokenizer, model


class Encoder(nn.Module):
    """The first `layers` of the model that `name` stands for. It is frozen until its `tunable` weights are freed."""

    def __init__(self, name: str, layers: int | None = None) -> None:
        super().__init__()
        tokenizer, model = _fetched(name, layers)
        self.model = model.float().requires_grad_(False)
        self.layers: int = model.config.num_hidden_layers
        self.width: int = model.config.hidden_size
        # Threads may share this one, as no call changes its settings.
        self._tokenizer = tokenizer.backend_tokenizer
        self._tokenizer.no_truncation()
        self._tokenizer.no_padding()
        self._padding = tokenizer.pad_token_id or 0
        self._unknown = tokenizer.unk_token_id or 0
        example = self._tokenizer.encode(["a"], is_pretokenized=True)
        first, last = example.word_to_tokens(0)
        self._opening = example.ids[:first]
        self._closing = example.ids[last:]
        positions = getattr(model.config, "max_position_embeddings", sys.maxsize) - 2
        self._window = min(_LONGEST_WINDOW, tokenizer.model_max_length, positions) - len(self._opening + self._closing)
        self.eval()

    def _weights(self) -> dict[str, nn.Parameter]:
        """The pooler is never used, and is random if the checkpoint lacks it."""
        return {name: weight for name, weight in self.model.named_parameters() if not name.startswith("pooler.")}

    def tunable(self) -> dict[str, nn.Parameter]:
        """Those of the upper half of the layers, which halves the backward pass and the file; or all, if they share."""
        stacks = (part for part in self.model.modules() if isinstance(part, nn.ModuleList) and len(part) == self.layers)
        stack = next(stacks, None)
        upper = set((self.model if stack is None else stack[self.layers // 2 :]).parameters())
        return {name: weight for name, weight in self._weights().items() if weight in upper}

    def checksum(self) -> int:
        """Of the vocabulary and the weights, whatever the library calls them and in whatever order."""
        vocabulary = zlib.crc32(json.dumps(sorted(self._tokenizer.get_vocab().items())).encode())
        weights = (weight.detach().contiguous().numpy() for weight in self._weights().values())
        return vocabulary + sum(zlib.crc32(weight.data) for weight in weights)

    def probe(self) -> Tensor:
        """[width] for a fixed sentence. It shows a change of settings, which the checksum does not."""
        return self([_PROBE])[0].mean(0)

    def _pieces(self, words: Words) -> list[list[int]]:
        """Of each word. One that the tokenizer drops, such as a control character, is unknown."""
        spelled = [_SPELLINGS.get(word, word).encode(errors="replace").decode() for word in words]
        encoding = self._tokenizer.encode(spelled, is_pretokenized=True, add_special_tokens=False)
        pieces: list[list[int]] = [[] for _ in words]
        for word, piece in zip(encoding.word_ids, encoding.ids, strict=True):
            pieces[word].append(piece)
        return [own or [self._unknown] for own in pieces]

    def _encoded(self, rows: Sequence[list[int]]) -> list[Tensor]:
        """[pieces and padding, width] for each row of pieces that fits in the window."""
        device = self.model.device
        inputs = [torch.tensor(self._opening + row + self._closing) for row in rows]
        found: dict[int, Tensor] = {}
        room = _PIECES_AT_ONCE if device.type == "cpu" else _PIECES_AT_ONCE_ON_DEVICE
        for group in similar_lengths(list(map(len, inputs)), room):
            padded = pad_sequence([inputs[index] for index in group], batch_first=True, padding_value=-1)
            padded = to_device(padded, device)
            pieces = padded.where(padded >= 0, self._padding)
            output = self.model(input_ids=pieces, attention_mask=(padded >= 0).long(), output_hidden_states=True)
            mixed = torch.stack(output.hidden_states[-_MIXED_LAYERS:]).float().mean(0)
            found.update(zip(group, mixed[:, len(self._opening) :], strict=True))
        return [found[index] for index in range(len(rows))]

    def forward(self, sentences: Sequence[Words]) -> list[Tensor]:
        """[words, width] for each sentence: the mean of each word's first and last piece."""
        by_word = list(map(self._pieces, sentences))
        rows = [list(chain.from_iterable(words)) for words in by_word]
        cut = [(row, window) for row in rows for window in windows(len(row), self._window)]
        encoded = self._encoded([row[window.start : window.end] for row, window in cut])
        pieces = torch.cat([own[window.kept] for own, (_, window) in zip(encoded, cut, strict=True)])
        bounds = torch.tensor([0, *accumulate(len(word) for words in by_word for word in words)])
        bounds = to_device(bounds, pieces.device)
        vectors = (take(pieces, bounds[:-1]) + take(pieces, bounds[1:] - 1)) / 2
        return list(vectors.split(list(map(len, sentences))))
