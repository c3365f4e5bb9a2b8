import numpy as np
import pandas as pd
import pytest
from fit_helpers import metrics, run
from scipy import sparse
from sklearn.linear_model import LinearRegression, LogisticRegression

from nsm import NsmError
from nsm.data import ArrayDataModule, Cohort, simulate
from nsm.data.disk import DiskMatrix
from nsm.data.loaders import OrderedLoader, Share, ShuffledLoader
from nsm.datamodules import NpyDataModule, TableDataModule


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a small data set take the many-piece paths of a large one."""
    monkeypatch.setattr("nsm.data.cohort._VALUES_PER_BLOCK", 32 * 300)
    monkeypatch.setattr("nsm.data.streaming._VALUES_PER_PIECE", 1000)


def test_the_interaction_cohort_follows_its_formula():
    cohort = simulate.interaction_cohort(40_000, columns=6)
    x, t = cohort.covariates, cohort.treatment
    product = x[:, 2] * x[:, 3]
    model = LogisticRegression(C=1e6).fit(np.c_[x[:, [0, 1, 4, 5]], product], t)
    found = [*model.intercept_, *model.coef_[0]]
    assert found == pytest.approx([-0.9, 0.5, -0.5, 0.3, 0, 0.4], abs=0.05)
    model = LinearRegression().fit(np.c_[x[:, 0], product, np.sin(x[:, 1]), t], cohort.outcome)
    assert model.coef_ == pytest.approx([1, 1, 1, 2], abs=0.04)


@pytest.mark.parametrize("generate", [simulate.clinic_cohort, simulate.sparse_cohort])
def test_cohorts_are_confounded_and_their_propensity_undoes_it(generate):
    cohort = generate(30_000)
    t, y, truth = cohort.treatment, cohort.outcome, cohort.true_att()
    odds = cohort.propensity / (1 - cohort.propensity)
    bias = y[t].mean() - y[~t].mean() - truth
    assert bias > 0.25 * abs(truth)
    assert abs(y[t].mean() - np.average(y[~t], weights=odds[~t]) - truth) < 0.1 * bias
    if sparse.issparse(cohort.covariates):
        assert set(cohort.covariates.sum(axis=1)) == {100}


@pytest.mark.parametrize("storage", ["dense", "sparse", "disk"])
@pytest.mark.parametrize("world_size", [1, 3])
def test_loaders_give_each_row_with_its_own_values(tmp_path, small_blocks, storage, world_size):
    rng = np.random.default_rng(0)
    x, treatment = rng.normal(size=(1500, 3)).astype(np.float32), rng.random(1500) < 0.5
    np.save(tmp_path / "x.npy", x)
    stored = {"dense": x, "sparse": sparse.csr_array(x)}.get(storage)
    stored = DiskMatrix.from_npy(tmp_path / "x.npy") if stored is None else stored
    cohort, rows = Cohort(stored, treatment), rng.permutation(1500)[:1001]
    shares = [Share(rank, world_size) for rank in range(world_size)]

    def seen(loaders):
        assert len({len(list(loader)) for loader in loaders} | set(map(len, loaders))) == 1
        batches = [batch for loader in loaders for batch in loader]
        for batch in batches:
            np.testing.assert_array_equal(batch.x, x[batch.rows.numpy()])
            np.testing.assert_array_equal(batch.treatment, treatment[batch.rows.numpy()])
        return np.concatenate([batch.rows for batch in batches]).tolist()

    assert sorted(seen([OrderedLoader(cohort, rows, share=s) for s in shares])) == sorted(rows)
    loaders = [ShuffledLoader(cohort, rows, batch_size=64, seed=1, share=s) for s in shares]
    first = seen(loaders)
    assert set(first) == set(rows) and len(first) < len(rows) + world_size
    for loader in loaders:
        loader.set_epoch(1)
    assert seen(loaders) != first


def test_streamed_parquet_and_npy_measure_what_memory_does(tmp_path, small_blocks):
    cohort = simulate.clinic_cohort(900)
    truth = {"y": cohort.outcome, "m0": cohort.mu0, "m1": cohort.mu1}
    table = cohort.covariates.assign(t=cohort.treatment, **truth)
    table.loc[::50, "bmi"] = np.nan
    table.to_parquet(tmp_path / "a.parquet", row_group_size=250)
    roles = {"treatment": "t", "outcome": "y", "mu0": "m0", "mu1": "m1"}
    options = ["--config", "table", "--data.path", tmp_path / "a.parquet", "--data.stream", "true"]
    options += [f"--data.{role}={column}" for role, column in roles.items()]
    options += ["--data.scratch_dir", tmp_path / "scratch", "--trainer.max_epochs", 2]
    streamed = run(tmp_path / "runs", "fit", *options)
    assert not list((tmp_path / "scratch").iterdir())
    options = ["--ckpt_path", streamed / "last.ckpt", "--data.stream", "false"]
    in_memory = metrics(run(tmp_path / "runs", "test", *options))
    expected = {key: value for key, value in metrics(streamed).items() if key.count("/") == 2}
    assert len(expected) == 12
    assert {key: in_memory[key] for key in expected} == pytest.approx(expected)

    prepared = TableDataModule(path=tmp_path / "a.parquet", **roles).prepared()
    paths = {name: tmp_path / f"{name}.npy" for name in ("covariates", *roles)}
    for name, path in paths.items():
        np.save(path, getattr(prepared, name))
    from_npy = NpyDataModule(**paths).prepared()
    on_disk = TableDataModule(
        path=tmp_path / "a.parquet", stream=True, scratch_dir=tmp_path, **roles
    )
    for other in (from_npy, on_disk.prepared()):
        assert isinstance(other.covariates, DiskMatrix)
        np.testing.assert_allclose(other.covariates[:], prepared.covariates, atol=1e-6)
        assert other.true_att() == cohort.true_att()


def test_streaming_gives_a_column_to_what_its_sample_would_miss(
    tmp_path, small_blocks, monkeypatch
):
    monkeypatch.setattr("nsm.data.streaming._VALUES_TO_FIT_ON", 1)
    monkeypatch.setattr("nsm.data.streaming._FEWEST_ROWS_TO_FIT_ON", 30)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=3000), "b": rng.choice(["x", "y"], 3000)})
    data = TableDataModule(
        path=tmp_path / "a.parquet", treatment="t", stream=True, scratch_dir=tmp_path
    )
    first, second = np.sort(data.split_rows(3000).train)[-2:]
    table.loc[first, "a"], table.loc[second, "b"] = np.nan, "rare"
    table.assign(t=rng.random(3000) < 0.5).to_parquet(tmp_path / "a.parquet")
    assert data.prepared().names == ["a", "a (missing)", "b=rare", "b=x", "b=y"]


def test_files_that_cannot_be_used(tmp_path):
    table, _ = simulate.demo_table(200)
    table.to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "x.npy", np.zeros((200, 3)))
    for name in ("a.parquet", "x.npy"):
        (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:1000])
    for data, message in [
        (TableDataModule(path=tmp_path / "a.parquet"), "Name the treatment column"),
        (TableDataModule(path=tmp_path / "a.parquet", treatment="treated"), "'patient' looks like"),
        (TableDataModule(path=tmp_path / "cut-a.parquet", treatment="t", stream=True), "cut short"),
        (NpyDataModule(covariates=tmp_path / "cut-x.npy"), "cut short"),
        (NpyDataModule(covariates=tmp_path / "absent.npy"), "There is no file"),
    ]:
        with pytest.raises(NsmError, match=message):
            data.prepared()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"covariates": np.array([[0, 1]] * 5 + [[0, np.inf]])}, "'x1' is .* infinite in row 5"),
        ({"covariates": sparse.csr_array([[0, 1]] * 5 + [[np.nan, 0]])}, "'x0' is .* in row 5"),
        ({"treatment": np.array([0, 1, 2, 0, 1, 0])}, "must be 0 or 1"),
        ({"treatment": np.array([0, 1])}, "there are 6 rows"),
        ({"outcome": np.array([0, 1, np.nan, 0, 1, 0])}, "outcome is missing or infinite in 1 row"),
        ({"validation_rows": [4]}, "validation split has 0 treated and 1 control"),
        ({"validation_rows": [0, 5]}, "in another split too"),
        ({"test_rows": [5, 6]}, "numbers from 0 to 5"),
        ({"train_rows": np.ones(6, bool)}, "as row numbers"),
    ],
)
def test_arrays_that_cannot_be_used(change, message):
    given = {"covariates": np.ones((6, 2)), "treatment": np.arange(6) % 2, "train_rows": [0, 1, 2]}
    with pytest.raises(NsmError, match=message):
        ArrayDataModule(**given | change).split()
