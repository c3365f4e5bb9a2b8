"""Weights & Biases runs that are online only with credentials, and never prompt."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nsm.errors import NsmError
from nsm.storage import StrPath, plain

if TYPE_CHECKING:
    from wandb import Run

DEFAULT_PROJECT = "neural-score-matching"
MAX_TABLE_ROWS = 2000  # W&B truncates longer tables itself, whatever their order


def wandb_mode() -> str:
    """``online`` if the user has credentials and has not asked for another mode."""
    import wandb
    from wandb.sdk.lib import wbauth

    # `wandb offline` and `wandb login --host` write to settings files.
    folder = os.environ.get("WANDB_CONFIG_DIR") or Path.home() / ".config" / "wandb"
    settings = wandb.Settings(quiet=True, settings_system=str(Path(folder, "settings")))
    settings.update_from_system_settings()
    mode = os.environ.get("WANDB_MODE") or settings.mode
    if mode in ("offline", "dryrun", "disabled"):
        return "disabled" if mode == "disabled" else "offline"
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return "online"
    host = os.environ.get("WANDB_BASE_URL") or settings.base_url
    try:
        found = wbauth.session_credentials(host=host) or wbauth.read_netrc_auth(host=host)
    except wandb.Error as error:
        raise NsmError(
            f"W&B's saved key cannot be used: {error} Run 'wandb login --relogin'."
        ) from error
    return "online" if found else "offline"


@contextmanager
def wandb_run(
    folder: StrPath,
    *,
    name: str | None = None,
    config: Mapping[str, Any] | None = None,
    project: str | None = None,
    group: str | None = None,
    job_type: str | None = None,
    resume: str | None = None,
) -> Iterator["Run"]:
    """Yield a run whose files lie in ``folder/wandb``: a new one, or that of the id ``resume``."""
    import wandb

    mode: Any = wandb_mode()
    if mode != "online":
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    if mode == "offline":
        print(
            f"W&B is offline, and logs to {Path(folder, 'wandb')}. To upload runs, use "
            "'wandb login' and 'wandb sync'.",
            file=sys.stderr,
        )
    # Console output and uncommitted changes may quote the data, so neither is captured.
    settings = wandb.Settings(
        mode=mode, console="off", save_code=False, disable_git=True, silent=mode != "online"
    )
    try:
        run = wandb.init(
            dir=os.path.abspath(folder),  # W&B's service may have started in another folder
            name=name,
            config=plain(dict(config or {})),
            project=project or os.environ.get("WANDB_PROJECT") or DEFAULT_PROJECT,
            group=group,
            job_type=job_type,
            id=resume,
            # Offline, the id alone makes `wandb sync` continue the run.
            resume="allow" if resume and mode == "online" else None,
            mode=mode,
            reinit="create_new",
            settings=settings,
        )
    except wandb.Error as error:
        raise NsmError(
            f"W&B could not start a run: {error} Set WANDB_MODE=offline to log to disk."
        ) from error
    try:
        yield run
    except BaseException:
        run.finish(exit_code=1)
        raise
    run.finish()
