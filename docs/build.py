"""MkDocs hooks that add the README, the notebooks and the reference to the site."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
DOWNLOADS = ("LICENSE", "CITATION.bib", "configs/sweeps/paper_grid.yaml")
COMMANDS = ("match", "compare", "demo", "fit", "predict", "bench", "sweep", "dashboard")
SUBPACKAGES = (
    "bench configs data datamodules diagnostics inference matching neighbors nets report scores "
    "tables training"
)
PACKAGES = ["nsm", *(f"nsm.{name}" for name in SUBPACKAGES.split())]


def on_config(config: MkDocsConfig) -> None:
    config.nav = [
        *(config.nav or []),
        {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]},
        {"Reference": [f"reference/{name}.md" for name in ("commands", *PACKAGES)]},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {
        "index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "]("),
        "reference/commands.md": _commands(),
        **{f"reference/{name}.md": _reference(name) for name in PACKAGES},
        **{f"notebooks/{path.stem}.md": _notebook(path) for path in NOTEBOOKS},
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    for name in (*DOWNLOADS, *(f"notebooks/{path.name}" for path in NOTEBOOKS)):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Links are written for the repository, where ``docs`` lies beside ``notebooks``."""
    if page.file.src_uri.startswith("notebooks/"):
        return markdown.replace("](../docs/", "](../")
    return markdown.replace("](../", "](").replace(".ipynb)", ".md)")


def _commands() -> str:
    parts = ["# Commands"]
    for command in COMMANDS:
        usage = subprocess.check_output([sys.executable, "-m", "nsm", command, "--help"], text=True)
        parts += [f"## nsm {command}", f"```text\n{usage}```"]
    return "\n\n".join(parts)


def _reference(package: str) -> str:
    module = importlib.import_module(package)
    parts = [f"# {package}", module.__doc__ or ""]
    for name in module.__all__:
        if home := getattr(getattr(module, name), "__module__", None):
            # In the source tree these two lie beside nsm, and not inside it.
            if home.startswith(("nsm.datamodules", "nsm.configs")):
                home = home.removeprefix("nsm.")
            options = {"heading": name, "toc_label": name, "heading_level": 2}
            parts.append(f"::: {home}.{name}\n    options: {json.dumps(options)}")
    return "\n\n".join(parts)


def _notebook(path: Path) -> str:
    parts = []
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
    return "\n\n".join([*parts, f"[Download this notebook]({path.name})"])
