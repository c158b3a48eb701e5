"""A tiny encoder with random weights, saved in a folder, stands in for a pretrained one."""

import zlib

import numpy as np
import pytest
import torch

WORDS = "a the dog cat man park she he saw slept with in . x y"
PIECES = ["[PAD]", "[UNK]", "<", ">", "tele", "##scope", *WORDS.split()]
POSITIONS = 16  # so a window has 12 pieces


def save_tiny_encoder(folder, seed=0, pieces=PIECES, width=16):
    """The weights depend on no library's way to draw them, since a released model file knows their checksum."""
    transformers = pytest.importorskip("transformers")
    tokenizers = pytest.importorskip("tokenizers")
    vocabulary = {piece: number for number, piece in enumerate(pieces)}
    tokenizer = tokenizers.Tokenizer(tokenizers.models.WordPiece(vocabulary, unk_token="[UNK]"))
    tokenizer.normalizer = tokenizers.normalizers.BertNormalizer()
    tokenizer.post_processor = tokenizers.processors.TemplateProcessing("< $A >", special_tokens=[("<", 2), (">", 3)])
    saved = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="[PAD]", unk_token="[UNK]")
    saved.save_pretrained(folder)

    sizes = {"hidden_size": width, "intermediate_size": width, "num_hidden_layers": 3, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=len(pieces), max_position_embeddings=POSITIONS, **sizes)
    model = transformers.BertModel(config).requires_grad_(False)
    for name, weight in model.named_parameters():
        if "LayerNorm" not in name:
            numbers = np.random.RandomState([seed, zlib.crc32(name.encode())]).randint(-64, 65, weight.shape)
            weight.copy_(torch.tensor(numbers / (64 if "word_embeddings" in name else 256)))
    model.save_pretrained(folder)
    return str(folder)
