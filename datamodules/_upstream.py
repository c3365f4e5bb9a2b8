"""Where the paper's authors keep ACIC 2016 and IHDP."""

from pathlib import Path

from nsm.data.download import fetch

URL = (
    "https://raw.githubusercontent.com/oscarclivio/neuralscorematching/"
    "37f4c5a4480150e6debf1c7f5b0f9f1b9f4d8816/data"
)


def download(url: str, name: str, folder: Path) -> Path:
    """The file ``name`` in ``folder``, fetched and checked if it is not there."""
    lines = Path(__file__).with_name("upstream.sha256").read_text(encoding="utf-8").splitlines()
    checksums = {file: checksum for checksum, file in map(str.split, lines)}
    return fetch(f"{url}/{name}", folder / name, sha256=checksums[name])
