"""Embeddings, arrays and image files."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import toys
from block_helpers import BRIEF, spots
from fit_helpers import SmallCNN, run, scores
from PIL import Image

import nsm
from nsm import NsmError
from nsm.cli.main import main
from nsm.nets import EncoderNet

TABLE, IMAGES = spots()
FLAT = IMAGES.reshape(400, -1).astype(float)


def pairs_of(table, **options):
    return nsm.match(table, "t", "y", score="euclidean", id=np.arange(400), **options).pairs


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("images")
    for number, image in enumerate(IMAGES):
        Image.fromarray(image).save(folder / f"{number}.png")
    TABLE.assign(photo=[f"{number}.png" for number in range(400)]).to_csv(
        folder / "a.csv", index=False
    )
    return folder, TABLE.assign(photo=[str(folder / f"{number}.png") for number in range(400)])


def test_every_form_gives_the_nearest_image_in_its_own_units(files):
    treated, bare = TABLE["t"].to_numpy(), TABLE.drop(columns="age")
    squared = np.square(FLAT[treated, None] - FLAT[~treated]).sum(axis=2)
    for found in (
        pairs_of(bare, arrays={"scan": IMAGES}),
        pairs_of(bare.assign(vector=list(FLAT))),
        pairs_of(bare.assign(vector=[str(row) for row in FLAT.tolist()])),
        pairs_of(files[1].drop(columns="age"), images="photo"),
    ):
        chosen = np.square(FLAT[found["unit"]] - FLAT[found["match"]]).sum(axis=1)
        np.testing.assert_array_equal(chosen, squared.min(axis=1))


def test_an_array_removes_its_confounding_and_survives_saving(tmp_path):
    before = IMAGES.copy()
    m = nsm.match(TABLE, "t", "y", arrays={"scan": IMAGES})
    assert m.effect().estimate == pytest.approx(1, abs=0.15)
    assert nsm.load(m.save(tmp_path / "m.nsm")).describe() == m.describe()
    assert "Balance of <bdi>scan</bdi>" in m.report(tmp_path / "report.html").read_text()
    np.testing.assert_array_equal(IMAGES, before)


class Shaped(toys.Linear):
    seen = None

    def score(self, x):
        return super().score(x.flatten(1) / 255)

    def loss(self, x, treatment, rows):
        Shaped.seen = x, self.split(x), rows
        return super().loss(x, treatment, rows)


def test_an_array_reaches_the_network_in_its_shape_and_unscaled():
    nsm.match(TABLE[["t"]], "t", arrays={"scan": IMAGES}, network=Shaped, **BRIEF)
    x, _, rows = Shaped.seen
    np.testing.assert_array_equal(x, IMAGES[rows])
    nsm.match(TABLE, "t", "y", arrays={"scan": IMAGES}, network=Shaped, **BRIEF)
    _, parts, rows = Shaped.seen
    np.testing.assert_array_equal(parts["scan"], IMAGES[rows])
    age = TABLE["age"].to_numpy()
    np.testing.assert_allclose(parts[""][:, 0], ((age - age.mean()) / age.std())[rows], atol=1e-6)


def test_an_encoder_takes_its_block_through_both_doors(tmp_path):
    TABLE.to_csv(tmp_path / "a.csv", index=False)
    np.save(tmp_path / "scan.npy", IMAGES)
    net = {"encoder": "fit_helpers.SmallCNN", "input_shape": [1, 6, 8], "block": "scan"}
    options = ["--config", "table", "--data.path", tmp_path / "a.csv", "--data.treatment", "t"]
    options += [
        "--data.outcome",
        "y",
        "--data.arrays",
        json.dumps({"scan": str(tmp_path / "scan.npy")}),
    ]
    options += ["--model.net", json.dumps({"class_path": "nsm.nets.EncoderNet", "init_args": net})]
    folder = run(tmp_path / "runs", "fit", *options, "--trainer.max_epochs", 2)
    command = ["match", str(tmp_path / "a.csv"), "--treatment", "t", "--checkpoint", str(folder)]
    assert main([*command, "--out", str(tmp_path / "out")]) == 1
    command += ["--arrays", str(tmp_path / "scan.npy"), "--save"]
    assert main([*command, "--out", str(tmp_path / "out")]) == 0
    propensity = nsm.load(tmp_path / "out" / "match.nsm").propensity
    np.testing.assert_allclose(propensity, scores(folder)["propensity"], atol=1e-6)
    wrong = partial(EncoderNet, encoder=SmallCNN(), input_shape=[1, 6, 6], block="scan")
    with pytest.raises(NsmError, match=r"has shape \[6, 8\]"):
        nsm.match(TABLE, "t", "y", arrays={"scan": IMAGES}, network=wrong)


def test_an_embedding_column_goes_through_files_whole(tmp_path):
    table = TABLE.assign(vector=list(np.tile(FLAT, 25)))[:120]
    table.to_parquet(tmp_path / "a.parquet")
    command = ["match", str(tmp_path / "a.parquet"), "--treatment", "t", "--outcome", "y", "--save"]
    assert main([*command, "--score", "pca", "--adjust", "none", "--out", str(tmp_path / "o")]) == 0
    matched = pd.read_csv(tmp_path / "o" / "matched.csv")
    assert json.loads(matched["vector"][0]) == table["vector"][matched["row"][0]].tolist()
    assert len(nsm.load(tmp_path / "o" / "match.nsm").balance()) == 1 + 1200


def test_unreadable_images_are_counted_and_named(files, tmp_path):
    table = files[1].copy()
    (tmp_path / "cut.png").write_bytes((files[0] / "0.png").read_bytes()[:60])
    table.loc[[2, 5, 7], "photo"] = [str(tmp_path / "cut.png"), "absent.png", None]
    m = nsm.match(table, "t", "y", images="photo", score="pca")
    assert any(
        "3 images that cannot be read (rows 3, 6, 8: " in w and "absent" in w for w in m.warnings
    )
    with pytest.raises(NsmError, match="400 images that cannot be read"):
        nsm.match(table.assign(photo="absent.png"), "t", "y", images="photo", score="pca")


def test_the_command_finds_images_beside_its_table_and_logs_no_file_name(files, tmp_path):
    import wandb

    table = pd.read_csv(files[0] / "a.csv")
    table.loc[0, "photo"] = "secret-name.png"
    table.to_csv(files[0] / "b.csv", index=False)
    command = ["match", str(files[0] / "b.csv"), "--treatment", "t", "--outcome", "y", "--wandb"]
    assert main([*command, "--images", "photo", "--score", "pca", "--out", str(tmp_path)]) == 0
    wandb.teardown()
    assert "secret-name" in (tmp_path / "report.html").read_text()
    logged = [path.read_bytes() for path in (tmp_path / "wandb").rglob("*") if path.is_file()]
    assert b"cannot be read (row 1)." in b"".join(logged) and b"secret-name" not in b"".join(logged)


def test_deep_colour_and_large_images(tmp_path):
    grey = np.arange(100 * 200).reshape(100, 200) // 80
    Image.fromarray((grey * 257).astype(np.uint16)).save(tmp_path / "deep.png")
    Image.fromarray(grey.astype(np.uint8)).convert("RGB").save(tmp_path / "colour.png")
    table = TABLE.assign(photo=[str(tmp_path / "deep.png"), str(tmp_path / "colour.png")] * 200)[
        :20
    ]
    m = nsm.match(table, "t", "y", images="photo", score="random", id=np.arange(20))
    assert any("shrunk to 32 by 16 pixels" in warning for warning in m.warnings)
    pixels = m._cohort.covariates[:2, 1:]
    np.testing.assert_allclose(pixels[0], pixels[1], atol=1 / 255)
    assert pixels.max() > 0.9


def test_a_pretrained_image_encoder_gives_the_librarys_embedding(files, tmp_path):
    transformers = pytest.importorskip("transformers")
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
    model = transformers.ResNetModel(config).eval()
    processor = transformers.ConvNextImageProcessor(size={"shortest_edge": 16}, crop_pct=1.0)
    for each in (model, processor):
        each.save_pretrained(tmp_path)
    table = files[1][:40].drop(columns="age")
    m = nsm.match(
        table, "t", "y", images="photo", image_model=tmp_path, score="pca", id=np.arange(40)
    )
    images = [Image.open(path).convert("RGB") for path in table["photo"]]
    with torch.no_grad():
        expected = model(**processor(images, return_tensors="pt")).pooler_output.flatten(1)
    np.testing.assert_allclose(m._cohort.covariates, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"arrays": IMAGES}, "Give each array a name"),
        ({}, {"arrays": {"scan": IMAGES[1:]}}, "first axis of 400 rows"),
        ({}, {"arrays": {"scan": np.where(np.arange(400) == 6, np.nan, 1)}}, r"\(row 7\)"),
        ({}, {"arrays": {"scan": pd.DataFrame(FLAT)[::-1]}}, "index differs"),
        ({"v": [[1.0, 2]] * 399 + [[1.0]]}, {}, "row 400 has 1 number in place of 2"),
        ({"v": ["[1 2 3]"] * 399 + ["[1 ... 3]"]}, {}, "row 400 has something other"),
        ({"scan": list(FLAT)}, {"arrays": {"scan": IMAGES}}, "Two blocks .* 'scan'"),
        ({}, {"images": "age"}, "must hold the paths"),
    ],
)
def test_bad_blocks_are_refused(change, options, message):
    with pytest.raises(NsmError, match=message):
        nsm.match(TABLE.assign(**change), "t", "y", score="pca", **options)
