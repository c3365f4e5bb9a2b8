"""A W&B workspace view of training, balance and the effect."""

import contextlib
import io
import os
import time
from typing import TYPE_CHECKING, Literal, NamedTuple
from urllib.parse import quote, urlsplit

from nsm.errors import NsmError
from nsm.tracking import wandb_mode

if TYPE_CHECKING:
    from wandb_workspaces.reports.v2.interface import PanelTypes
    from wandb_workspaces.workspaces import Workspace


class Panel(NamedTuple):
    kind: Literal["line", "bar", "scatter", "parallel", "media", "table"]
    title: str
    keys: list[str]


X_AXIS = "trainer/global_step"
CONFIG_KEYS = ("data.class_path", "model.net.class_path", "optimizer.init_args.lr")
_IMBALANCE = ["in_sample/nn_layer1/imbalance", "hold_out/nn_layer1/imbalance"]
_ATT_ERROR = ["in_sample/nn_layer1/att_error", "hold_out/nn_layer1/att_error"]
_SMD_BEFORE, _SMD_AFTER = "balance/max_abs_smd_before", "balance/max_abs_smd_after"
_PINNED = ["effect/estimate", "effect/se", _SMD_AFTER]

SECTIONS = {
    "Training": [
        Panel("line", "Loss", ["train/loss", "val/loss"]),
        Panel("line", "Validation AUROC", ["val/auroc"]),
        Panel("line", "Expected calibration error", ["val/ece"]),
        Panel("line", "Error against the true propensity", ["val/calibration_error"]),
        Panel("line", "Learning rate", ["train/learning_rate"]),
    ],
    "Balance": [
        Panel("media", "Love plot", ["balance/love_plot"]),
        Panel("bar", "Largest absolute SMD", [_SMD_BEFORE, _SMD_AFTER]),
        Panel("bar", "Effective sample size", ["balance/ess_treated", "balance/ess_control"]),
        Panel("media", "Scores", ["scores"]),
        Panel("table", "SMD by covariate", ["balance/smd"]),
        Panel("bar", "Squared distance between the means", _IMBALANCE),
    ],
    "Effect": [
        Panel("bar", "Estimate and CI", ["effect/ci_low", "effect/estimate", "effect/ci_high"]),
        Panel("bar", "Before and after matching", ["effect/unadjusted", "effect/estimate"]),
        Panel("bar", "Error against the true ATT", _ATT_ERROR),
        Panel("media", "Report", ["effect/report"]),
    ],
    "Runs compared": [
        Panel("parallel", "Settings, loss and balance", ["val/final_loss", _SMD_AFTER]),
        Panel("scatter", "Balance against validation loss", ["val/final_loss", _SMD_AFTER]),
        Panel("scatter", "Estimate against balance", [_SMD_AFTER, "effect/estimate"]),
    ],
}
# Every history, summary and media key that the view reads.
LOGGED_KEYS = frozenset(
    [X_AXIS, *_PINNED, *(key for panels in SECTIONS.values() for p in panels for key in p.keys)]
)


def build_view(name: str, project: str = "", entity: str = "") -> "Workspace":
    """The unsaved view. Building it needs no server."""
    try:
        import wandb_workspaces.workspaces as ws
        from wandb_workspaces.utils.validators import validate_no_emoji
    except ImportError as error:
        raise NsmError(
            "The dashboard needs the wandb-workspaces package. "
            "Install it with: pip install 'neural-score-matching[dashboard]'"
        ) from error
    try:
        validate_no_emoji(name)
    except ValueError as error:
        raise NsmError(
            f"A view's name cannot hold emoji or symbols such as + and =, and '{name}' does. "
            "Choose another --name."
        ) from error
    return ws.Workspace(
        entity=entity,
        project=project,
        name=name,
        sections=[
            ws.Section(name=title, panels=[_build_panel(panel) for panel in panels], is_open=True)
            for title, panels in SECTIONS.items()
        ],
        settings=ws.WorkspaceSettings(x_axis=X_AXIS),
        runset_settings=ws.RunsetSettings(pinned_columns=[f"summary:{key}" for key in _PINNED]),
        auto_generate_panels=False,  # or W&B adds a panel for every other key, such as bounds/*
    )


def _build_panel(panel: Panel) -> "PanelTypes":
    import wandb_workspaces.reports.v2 as wr

    kind, title, keys = panel
    match kind:
        case "line":
            return wr.LinePlot(title=title, x=X_AXIS, y=[*keys])
        case "bar":
            return wr.BarPlot(title=title, metrics=[*keys])
        case "scatter":
            return wr.ScatterPlot(title=title, x=keys[0], y=keys[1])
        case "parallel":
            axes: list[wr.Config | str] = [*map(wr.Config, CONFIG_KEYS), *keys]
            columns = [wr.ParallelCoordinatesPlotColumn(metric=axis) for axis in axes]
            return wr.ParallelCoordinatesPlot(title=title, columns=columns)
        case "media":
            return wr.MediaBrowser(title=title, media_keys=keys)
        case "table":  # this panel takes no title
            return wr.WeavePanelSummaryTable(table_name=keys[0])


def view_json(name: str) -> str:
    """The spec that saving the view would send."""
    spec = build_view(name)._to_model().spec
    return spec.model_dump_json(by_alias=True, exclude_none=True, indent=2)


def save_view(name: str, project: str, entity: str | None = None) -> str:
    """Save a new view, even if another has this name, and return its URL."""
    view = build_view(name, project)
    try:
        # W&B prompts only when stderr is a terminal. It also prints its own URL there.
        with contextlib.redirect_stderr(io.StringIO()):
            _require_online()
            return _save(view, entity)
    except NsmError:
        raise
    except Exception as error:  # W&B's failures share no narrower class
        cause = " ".join(str(error.__cause__ or error).split()).rstrip(".")
        # W&B retries a failed connection until its timeout, then blames its own service process.
        if "did not respond in time" in cause:
            # In wandb 0.31, exiting while that process cancels the request can hang forever.
            time.sleep(1)
            raise NsmError(
                "W&B's server could not be reached, or gave no usable answer in time. Check the "
                "network and WANDB_BASE_URL, or raise WANDB_HTTP_TIMEOUT (seconds)."
            ) from error
        raise NsmError(
            f"W&B could not save the view: {cause}. Check WANDB_BASE_URL, your key "
            "('wandb login --relogin') and that you may write to the project."
        ) from error


def _save(view: "Workspace", entity: str | None) -> str:
    import wandb

    api = wandb.Api()
    entity = entity or api.settings["entity"] or api.default_entity
    if not entity:
        raise NsmError("This W&B account has no default entity. Name a team with --entity.")
    view.entity = entity
    project = api.project(view.project, entity)
    try:
        _ = project.id  # the first access queries the server
    except ValueError as error:
        if error.__cause__:  # the request failed
            raise
        raise NsmError(
            f"W&B has no project '{entity}/{view.project}' that you can see. Check --project and "
            "--entity, or create it by logging a run with 'nsm fit'."
        ) from error
    view.save_as_new_view()
    # view.url drops the path of the app's address, such as /wandb on W&B's own server.
    return f"{quote(project.url, safe=':/[]')}?{urlsplit(view.url).query}"


def _require_online() -> None:
    if wandb_mode() == "online":
        return
    if (mode := os.environ.get("WANDB_MODE")) in ("offline", "dryrun", "disabled"):
        raise NsmError(f"A view is saved on W&B's server, but WANDB_MODE is '{mode}'. Unset it.")
    raise NsmError(
        "W&B has no credentials, or its settings turn it off. Run 'wandb login' or set "
        "WANDB_API_KEY; after 'wandb offline' or 'wandb disabled', run 'wandb online'."
    )
