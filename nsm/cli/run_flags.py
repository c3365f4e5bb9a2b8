"""Catching a mistyped flag of ``nsm fit`` and its kin before torch loads, which takes seconds.

The options are the arguments of constructors, so their source is read without being run. Whatever
cannot be known that way is left to the full parser.
"""

import ast
import importlib.util
from pathlib import Path

from nsm.errors import NsmError, suggestion

_PLAIN = ("config", "ckpt_path", "print_config", "print_shtab", "seed_everything", "help")
_LISTED = {
    "study": {"enabled", "match", "effect"},
    "wandb": {"project", "group", "log_checkpoint"},
}
#: Each section's package, and the files in it that hold its constructors.
_SOURCES = {
    "trainer": [("pytorch_lightning", "trainer/trainer.py")],
    "matching": [("nsm", "training/score_matching.py")],
    "model": [("nsm", "training/module.py")],
    "model.net": [("nsm", "nets/*.py")],
    "data": [("nsm", "data/datamodule.py"), ("nsm.datamodules", "*.py")],
    "optimizer": [("torch", "optim/*.py")],
    "lr_scheduler": [("torch", "optim/*.py"), ("pytorch_lightning", "cli.py")],
}
_TAKE_A_CLASS = ("model.net", "data", "optimizer", "lr_scheduler")
_OF_A_CLASS = {"class_path", "init_args", "dict_kwargs", "help"}


def check_flags(command: str, arguments: list[str]) -> None:
    flags = [word[2:].partition("=")[0].rstrip("+") for word in arguments if word.startswith("--")]
    # A user's file or checkpoint may name any class, and so may these flags.
    has_own_classes = any(
        Path(word.removeprefix("--config=")).suffix in (".yaml", ".yml", ".json", ".ckpt")
        or (before in ("--config", "-c") and Path(word).exists())
        for before, word in zip(["", *arguments], arguments, strict=False)
    ) or bool({"ckpt_path", "model"} & set(flags))
    for flag in filter(None, flags):
        section = "model.net" if flag.startswith("model.net.") else flag.partition(".")[0]
        name = flag.removeprefix(f"{section}.").removeprefix("init_args.").partition(".")[0]
        if "." not in flag or section not in (*_SOURCES, *_LISTED):
            section, name, known = "", section, {*_PLAIN, *_SOURCES, *_LISTED} - {"model.net"}
        elif section in _TAKE_A_CLASS:
            if has_own_classes or {section, f"{section}.class_path"} & set(flags):
                continue
            known = _constructor_arguments(section)
            known |= _OF_A_CLASS if known else set()
        else:
            known = _LISTED.get(section) or _constructor_arguments(section)
        # The parser takes the start of a name for the whole.
        if known and not any(option.startswith(name) for option in known):
            prefix = f"--{section}." if section else "--"
            hint = suggestion(prefix + name, sorted(prefix + option for option in known))
            raise NsmError(
                f"There is no option '--{flag}'. {hint}\n'nsm {command} --help' lists the options."
            )


def _constructor_arguments(section: str) -> set[str]:
    """Empty if the source is not there to read."""
    names: set[str] = set()
    for package, pattern in _SOURCES[section]:
        spec = importlib.util.find_spec(package)
        files = list(Path(spec.origin).parent.glob(pattern)) if spec and spec.origin else []
        if not files:
            return set()
        for file in files:
            classes = (n for n in ast.parse(file.read_bytes()).body if isinstance(n, ast.ClassDef))
            for node in (node for each in classes for node in each.body):
                if isinstance(node, ast.FunctionDef) and node.name == "__init__":
                    names |= {each.arg for each in (*node.args.args[1:], *node.args.kwonlyargs)}
    return names
