import json
import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from block_helpers import BRIEF, notes_table
from fit_helpers import failure, run, scores

import nsm
from nsm import NsmError
from nsm.cli.main import main
from nsm.data.blocks.sentence_encoder import SentenceEncoder
from nsm.training.fitted import FittedNetwork

NOTES = notes_table()
FIT = ["--config", "table", "--data.treatment", "t", "--data.outcome", "y", "--data.text", "[note]"]


def said(m):
    return " ".join([*m.warnings, *m.notes])


def test_text_removes_the_confounding_that_dropping_it_leaves():
    table = notes_table(1000)
    dropped = nsm.match(table, "t", "y", score="logistic")
    assert "Name free text with --text" in said(dropped)
    assert dropped.effect(adjust="linear").estimate > 2
    assert nsm.match(table, "t", "y", text="note").effect().estimate == pytest.approx(1, abs=0.1)


def test_words_are_balanced_by_hand_and_rare_ones_are_never_named(tmp_path):
    table = NOTES.copy()
    table.loc[:9, "note"] += " zygomycosis"
    table.loc[:19, "note"] += " <b>dizzy</b>"
    table.loc[[30, 31], "note"] = [None, "  "]
    m = nsm.match(table, "t", "y", text="note", score="pca", id=np.arange(400))
    has, weights = table["note"].fillna("").str.contains("cough"), m.weights
    means = [np.average(has[group], weights=weights[group]) for group in (table["t"], ~table["t"])]
    row = m.balance().loc["note: cough"]
    assert (row["block"], row["raw_difference_after"]) == (
        "note",
        pytest.approx(means[0] - means[1]),
    )
    assert {"age", "note: dizzy", "note (empty)"} < set(m.balance().index)
    assert "2 empty texts (rows 31, 32)" in said(m)
    page = m.report(tmp_path / "report.html", adjust="none").read_text()
    assert "Balance of <bdi>note</bdi>" in page and "latent semantic analysis" in page
    assert "zygo" not in page + m.balance().to_csv() + json.dumps(m.summary(adjust="none"))


def test_text_alone_ignores_the_files_order_and_survives_saving(tmp_path):
    table = NOTES.drop(columns="age").assign(who=np.arange(400))
    options = {"text": ["note"], "id": "who", **BRIEF}
    m = nsm.match(table, "t", "y", **options)
    shuffled = nsm.match(table.sample(frac=1, random_state=0), "t", "y", **options)
    assert shuffled.weights.sort_index().equals(m.weights)
    loaded = nsm.load(m.save(tmp_path / "m.nsm"))
    assert loaded.summary(adjust="linear") == m.summary(adjust="linear")
    assert loaded.describe(adjust="linear") == m.describe(adjust="linear")
    assert "note" in loaded._repr_html_()


def test_both_commands_take_text_and_a_checkpoint_replays_it(tmp_path):
    NOTES.to_csv(tmp_path / "notes.csv", index=False)
    options = ["--data.path", tmp_path / "notes.csv", "--trainer.max_epochs", 2]
    options += ["--study.enabled", "true", "--study.effect", "{adjust: linear}"]
    folder = run(tmp_path / "runs", "fit", *FIT, *options)
    command = ["match", str(tmp_path / "notes.csv"), "--treatment", "t", "--outcome", "y"]
    command += ["--adjust", "linear", "--out", str(tmp_path / "out"), "--overwrite"]
    assert main([*command, "--checkpoint", str(folder)]) == 0
    assert (tmp_path / "out" / "summary.json").read_text() == (folder / "summary.json").read_text()
    some = nsm.match(NOTES[::3], "t", checkpoint=folder)
    np.testing.assert_allclose(some.propensity, scores(folder)["propensity"][::3], atol=1e-6)
    assert main([*command, "--text", "note", "--score", "pca"]) == 0
    assert "note: fever" in (tmp_path / "out" / "balance.csv").read_text()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (NOTES, {"text": "notes"}, "Did you mean 'note'"),
        (NOTES, {"text": "age"}, "holds float64 values"),
        (NOTES.assign(note=None), {"text": "note"}, "Every text in column 'note' is empty"),
        (NOTES, {"text_model": "any"}, "needs a column to encode"),
        (NOTES, {"text": "t"}, "both the treatment and the text"),
        (NOTES, {"covariates": ["note"]}, "name it with --text"),
    ],
)
def test_bad_text_is_refused(table, options, message):
    with pytest.raises(NsmError, match=message):
        nsm.match(table, "t", "y", score="pca", **options)


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(NsmError, match=r"pip install 'neural-score-matching\[pretrained\]'"):
        nsm.match(NOTES, "t", text="note", text_model="any")


def test_embeddings_equal_the_librarys_and_are_cached(text_model, tmp_path, monkeypatch):
    from sentence_transformers import SentenceTransformer

    monkeypatch.setenv("NSM_CACHE_DIR", str(tmp_path))
    texts, model = NOTES["note"][:50], SentenceTransformer(text_model)
    first = SentenceEncoder(text_model).embed(texts)[0]
    np.testing.assert_allclose(first, model.encode(texts.tolist()), atol=1e-5)
    again = SentenceEncoder(text_model)
    monkeypatch.setattr(again._model, "encode", lambda *a, **k: pytest.fail("not cached"))
    np.testing.assert_array_equal(again.embed(texts[::-1])[0], first[::-1])
    (tmp_path / "embeddings.sqlite").write_text("damaged" * 100)
    with pytest.warns(nsm.NsmWarning, match="not being cached"):
        np.testing.assert_allclose(SentenceEncoder(text_model).embed(texts)[0], first, atol=1e-5)


def test_the_end_of_a_long_text_counts(text_model):
    start = "patient reports mild " * 10
    vectors, is_long = SentenceEncoder(text_model).embed(
        pd.Series([start + "rash", start + "fall"])
    )
    assert is_long.all() and np.abs(vectors[0] - vectors[1]).max() > 1e-3
    table = NOTES.copy()
    table.loc[4, "note"] = start
    m = nsm.match(table, "t", text="note", text_model=text_model, score="pca")
    assert "1 text longer than the encoder's window of 16 tokens (row 5)" in said(m)


def test_a_model_that_is_absent_or_has_changed_is_refused(text_model, tmp_path):
    from transformers import BertModel

    (tmp_path / "empty").mkdir()
    with pytest.raises(NsmError, match="Cannot load the text_model"):
        nsm.match(NOTES, "t", text="note", text_model=tmp_path / "empty")
    own = shutil.copytree(text_model, tmp_path / "model")
    NOTES.to_csv(tmp_path / "notes.csv", index=False)
    options = ["--data.path", tmp_path / "notes.csv", "--trainer.max_epochs", 1]
    folder = run(tmp_path / "runs", "fit", *FIT, *options, "--data.text_model", own)
    BertModel(BertModel.from_pretrained(own).config).save_pretrained(own)
    with pytest.raises(NsmError, match="has other weights"):
        nsm.match(NOTES, "t", "y", checkpoint=folder)


def test_an_encoder_is_fine_tuned_through_fit(text_model, tmp_path, capsys):
    from transformers import BertModel

    table = NOTES.copy()
    table.loc[0, "note"], table.loc[1, "note"] = "mild cough " * 100, ""
    table.to_csv(tmp_path / "notes.csv", index=False)
    options = [
        "--data.path",
        tmp_path / "notes.csv",
        "--config",
        "finetune",
        "--optimizer.lr",
        0.01,
    ]
    options += ["--data.text_model", text_model, "--model.net.train_embeddings", "true"]
    with pytest.warns(nsm.NsmWarning, match=r"1 text \(row 1\) of which the network reads only"):
        folder = run(tmp_path / "runs", "fit", *FIT, *options, "--model.patience", "null")
    key = "encoder.layer.0.output.dense.weight"
    trained = FittedNetwork.of(folder).net.encoder.state_dict()[key]
    assert not torch.allclose(trained, BertModel.from_pretrained(text_model).state_dict()[key])
    m = nsm.match(table, "t", "y", checkpoint=folder)
    np.testing.assert_allclose(m.propensity, scores(folder)["propensity"], atol=1e-5)
    assert m.effect(adjust="none").estimate == pytest.approx(1, abs=0.35)
    plain = [*FIT, *options, "--data.tokenize", "false"]
    assert "needs token ids" in failure(capsys, tmp_path / "runs", "fit", *plain)
