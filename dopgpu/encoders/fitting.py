"""Training the span network, and perhaps the encoder below it."""

import math
import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

from dopgpu.encoders.chains import Classes, chains_of
from dopgpu.encoders.network import SpanNetwork
from dopgpu.encoders.pretrained import Encoder, similar_lengths
from dopgpu.runtime.progress import with_progress
from dopgpu.trees.tree import Tree

_EPOCHS = 10  # with a frozen encoder
_TUNING_EPOCHS = 2  # after those, so that they start from the frozen model
_LEAST_STEPS = 150  # with a frozen encoder, so that a few trees are learned too
_RATE = 3e-3
_TUNING_RATES = (5e-4, 5e-5)  # of the network and of the encoder
_BATCH_WORDS = 400
_ENCODED_WORDS = 4000  # at once, between two steps of the progress bar
_KEPT_SPANS = 0.25  # the share of the spans without a phrase that a step looks at
_TAG_WEIGHT = 0.5
_NO_WORD = -100  # the target that `cross_entropy` ignores


class _Example(NamedTuple):
    words: list[str]
    tags: Tensor  # [words]
    phrases: Tensor  # [P, 3] the start, end and chain of each span that has a phrase


def _examples(trees: Sequence[Tree], classes: Classes) -> list[_Example]:
    labels = set(classes.phrases)
    chain_number = {chain: number for number, chain in enumerate(classes.chains)}
    tag_number = {tag: number for number, tag in enumerate((*classes.tags, None))}
    examples = []
    for tree in trees:
        tags = torch.tensor([tag_number[tag] for tag in tree.tags()])
        phrases = [(*span, chain_number[chain]) for span, chain in chains_of(tree, labels).items()]
        examples.append(_Example(tree.leaves(), tags, torch.tensor(phrases, dtype=torch.long).view(-1, 3)))
    return examples


def _low_precision(device: torch.device) -> torch.autocast:
    """bfloat16, where the hardware has it. It is several times faster there, and far slower elsewhere."""
    if device.type == "cuda":
        is_fast = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        abilities: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()  # an older torch does not say
        is_fast = bool(abilities.get("avx512_bf16"))
    # Within another autocast, the cache would outlive a step, and hold the weights as they were before it.
    return torch.autocast(device.type, torch.bfloat16, enabled=is_fast, cache_enabled=False)


def _loss(network: SpanNetwork, vectors: Sequence[Tensor], examples: Sequence[_Example]) -> Tensor:
    gaps, tags = network(vectors)
    gold_tags = pad_sequence([example.tags for example in examples], batch_first=True, padding_value=_NO_WORD)
    longest = gold_tags.shape[1]
    gold = torch.zeros(len(examples), longest, longest + 1, dtype=torch.long)
    for own, example in zip(gold, examples, strict=True):
        start, end, chain = example.phrases.T
        own[start, end] = chain
    lengths = (gold_tags != _NO_WORD).sum(1)
    is_inside = torch.arange(longest + 1) <= lengths[:, None, None]
    spans = (((gold > 0) | (torch.rand(gold.shape) < _KEPT_SPANS)) & is_inside).triu(1).nonzero().T
    chains = network.chains(gaps, spans.to(gaps.device)).float()
    chains[:, 0] += math.log(_KEPT_SPANS)  # so that the network learns the odds among all spans
    of_chains = cross_entropy(chains, gold[tuple(spans)].to(gaps.device), reduction="sum")
    of_tags = cross_entropy(tags.flatten(0, 1).float(), gold_tags.flatten().to(gaps.device), reduction="sum")
    return (of_chains + _TAG_WEIGHT * of_tags) / _BATCH_WORDS


def _batches(examples: Sequence[_Example], epochs: int, least: int) -> list[list[int]]:
    """Of sentences of similar length, in a random order."""
    chance = random.Random(0)
    batches: list[list[int]] = []
    while epochs > 0 or len(batches) < least:
        lengths = [len(example.words) * chance.uniform(0.9, 1.1) for example in examples]
        epoch = list(similar_lengths(lengths, _BATCH_WORDS))
        chance.shuffle(epoch)
        batches += epoch
        epochs -= 1
    return batches


def _descend(
    network: SpanNetwork,
    examples: Sequence[_Example],
    batches: list[list[int]],
    vectors_of: Callable[[list[int]], list[Tensor]],
    groups: list[dict[str, Any]],
    doing: str,
) -> None:
    """One step for each batch. The rate of each of the `groups` of weights rises to its `lr`, and falls to 0."""
    optimizer = torch.optim.AdamW(groups, weight_decay=0.05, betas=(0.9, 0.98), fused=True)
    weights = [weight for group in optimizer.param_groups for weight in group["params"]]
    rising = 0.1 * len(batches)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 1) / rising, 1 - step / len(batches))
    )
    for batch in with_progress(batches, doing, "steps"):
        with _low_precision(network.mean.device):
            loss = _loss(network, vectors_of(batch), [examples[index] for index in batch])
        loss.backward()
        nn.utils.clip_grad_norm_(weights, 1.0)
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


@torch.no_grad()
def _frozen_vectors(encoder: Encoder, examples: Sequence[_Example]) -> list[Tensor]:
    """[words, width] for each, on the host and in half the memory."""
    found: dict[int, Tensor] = {}
    groups = list(similar_lengths([len(example.words) for example in examples], _ENCODED_WORDS))
    for group in with_progress(groups, "encoding", "batches"):
        with _low_precision(encoder.model.device):
            vectors = encoder([examples[index].words for index in group])
        found.update(zip(group, (own.half().cpu() for own in vectors), strict=True))
    return [found[index] for index in range(len(examples))]


def fitted(encoder: Encoder, trees: Sequence[Tree], classes: Classes, fine_tune: bool) -> SpanNetwork:
    """A network for `trees`, on the encoder's device. With `fine_tune`, the encoder is changed in place."""
    examples = _examples(trees, classes)
    vectors = _frozen_vectors(encoder, examples)
    network = SpanNetwork(encoder.width, classes)
    some = torch.cat(vectors[:: math.ceil(len(vectors) / 500)]).float()
    network.mean = some.mean(0)
    network.deviation = some.std(0, correction=0) + 1e-3
    network.to(encoder.model.device)

    batches = _batches(examples, _EPOCHS, _LEAST_STEPS)
    groups: list[dict[str, Any]] = [{"params": network.parameters(), "lr": _RATE}]
    _descend(network, examples, batches, lambda batch: [vectors[index] for index in batch], groups, "training")
    if fine_tune:
        _tune(encoder, network, examples)
    return network.eval().requires_grad_(False)


def _tune(encoder: Encoder, network: SpanNetwork, examples: Sequence[_Example]) -> None:
    def vectors_of(batch: list[int]) -> list[Tensor]:
        return encoder([examples[index].words for index in batch])

    parts = (network.parameters(), [weight.requires_grad_() for weight in encoder.tunable().values()])
    groups = [{"params": part, "lr": rate} for part, rate in zip(parts, _TUNING_RATES, strict=True)]
    encoder.train()
    _descend(network, examples, _batches(examples, _TUNING_EPOCHS, 0), vectors_of, groups, "fine-tuning")
    encoder.eval().requires_grad_(False)
