"""The ``nsm`` command. It imports only the module of the command that was chosen."""

import gc
import importlib
import io
import os
import sys
import warnings
from typing import Any

from nsm.cli.run_flags import check_flags
from nsm.cli.run_help import help_text
from nsm.errors import NsmError, NsmWarning, suggestion
from nsm.progress import notice, silence
from nsm.version import __version__

_COMMANDS = {
    "demo": "match a simulated cohort, and compare the estimate with the truth",
    "match": "match the rows of your own table, check balance and estimate the effect",
    "compare": "compare designs by balance and sample size, before any outcome is seen",
    "fit": "train a network from a config, match on its score and estimate the effect",
    "validate": "evaluate a checkpoint on the validation rows",
    "test": "evaluate a checkpoint on the test rows, and match with it",
    "predict": "score rows with a checkpoint",
    "bench": "compare methods over many draws and seeds",
    "sweep": "search over hyperparameters",
    "dashboard": "save a W&B view of training, balance and the effect",
}
_LIGHTNING_COMMANDS = ("fit", "validate", "test", "predict")
_OBJECTS_BETWEEN_COLLECTIONS = 200_000


def main(argv: list[str]) -> int:
    """Run a command, given without the program's name, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")  # a Windows code page may lack a label's letters
    try:
        _dispatch(argv)
    except NsmError as error:
        return _fail(str(error))
    except OSError as error:
        return _fail(f"{error.strerror}: '{error.filename}'." if error.filename else str(error))
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except SystemExit as stop:  # how argument parsers end after help or a usage error
        return _fail(stop.code) if isinstance(stop.code, str) else stop.code or 0
    return 0


def run() -> None:
    usual = warnings.formatwarning

    def without_source(message: Warning | str, category: type[Warning], *where: Any) -> str:
        ours = issubclass(category, NsmWarning)
        return f"Warning: {message}\n" if ours else usual(message, category, *where)

    warnings.formatwarning = without_source  # type: ignore[assignment]
    # Imports make a million objects that live to the end, and collecting among them takes seconds.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main(sys.argv[1:])
    gc.freeze()
    sys.exit(status)


def _dispatch(argv: list[str]) -> None:
    command = argv[0] if argv else "--help"
    if command in ("-h", "--help"):
        print(_help())
    elif command == "--version":
        print(f"nsm {__version__}")
    elif command in _LIGHTNING_COMMANDS:
        if {"-h", "--help"} & set(argv):
            print(help_text(command, _COMMANDS[command]))
            return
        arguments = ["--help" if word == "--help-all" else word for word in argv]
        check_flags(command, arguments[1:])
        with silence(_is_quiet(arguments)):
            notice("Loading PyTorch Lightning")
        importlib.import_module("nsm.cli.lightning").main(arguments)
    elif command in _COMMANDS:
        if "TORCHELASTIC_RUN_ID" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1":
            raise NsmError(f"'nsm {command}' is one process. Start it without torchrun.")
        importlib.import_module(f"nsm.cli.{command}").main(argv[1:])
    else:
        raise NsmError(f"Unknown command '{command}'. {suggestion(command, _COMMANDS)}")


def _is_quiet(arguments: list[str]) -> bool:
    is_first = all(os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "SLURM_PROCID"))
    return not is_first or "enable_progress_bar=false" in "=".join(arguments).lower()


def _help() -> str:
    commands = "\n".join(f"  {name:<11}{purpose}" for name, purpose in _COMMANDS.items())
    return (
        "usage: nsm COMMAND [OPTIONS]\n\n"
        "Matching for causal inference on a neural network's balancing score.\n\n"
        f"commands:\n{commands}\n\n"
        "Start with 'nsm demo'. 'nsm COMMAND --help' lists a command's options, and\n"
        "'nsm --version' gives the release."
    )


def _fail(message: str) -> int:
    print(f"Error: {message}", file=sys.stderr)
    return 1
