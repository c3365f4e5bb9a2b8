"""The shipped YAML configs, and finding one by name."""

from pathlib import Path

from nsm.errors import NsmError, suggestion

__all__ = ["find_config"]


def find_config(name_or_path: str, *, group: str = "") -> Path:
    """The file at that path, or else the shipped config of that name in subfolder ``group``."""
    path = Path(name_or_path).expanduser()
    if path.is_file():
        return path
    shipped = {file.stem: file for file in sorted((Path(__file__).parent / group).glob("*.yaml"))}
    if name_or_path in shipped:
        return shipped[name_or_path]
    raise NsmError(
        f"'{name_or_path}' is neither a file nor a shipped config. {suggestion(path.stem, shipped)}"
    )
