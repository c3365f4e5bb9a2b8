import warnings

import pytest
import torch
from block_helpers import VOCABULARY

import nsm


@pytest.fixture(autouse=True)
def _hide_expected_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nsm.NsmWarning)
        yield


@pytest.fixture(scope="session")
def text_model(tmp_path_factory):
    """The folder of a tiny untrained BERT, whose window is 16 tokens."""
    transformers = pytest.importorskip("transformers")
    pytest.importorskip("sentence_transformers")
    folder = tmp_path_factory.mktemp("bert")
    words = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *VOCABULARY]
    vocabulary = {word: number for number, word in enumerate(words)}
    transformers.BertTokenizer(vocabulary, model_max_length=16).save_pretrained(folder)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "max_position_embeddings": 16}
    config = transformers.BertConfig(
        vocab_size=len(words), num_hidden_layers=1, num_attention_heads=2, **sizes
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        transformers.BertModel(config).save_pretrained(folder)
    return str(folder)
