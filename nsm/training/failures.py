"""Lightning's ways of stopping, as the errors that the rest of the package raises."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from pytorch_lightning.utilities.exceptions import MisconfigurationException, SIGTERMException

from nsm.errors import NsmError
from nsm.training.signals import RequeueException


@contextmanager
def plain_failures(how_to_resume: str) -> Iterator[None]:
    """Left alone, SIGTERM exits with status 0, and Ctrl-C exits and leaves later ones ignored."""
    try:
        yield
    except MisconfigurationException as error:
        raise NsmError(f"The trainer's options cannot be used: {error}") from error
    except RequeueException as error:
        raise NsmError("The job was requeued, and will resume this run.") from error
    except SIGTERMException as error:
        raise NsmError(f"The run was told to stop. {how_to_resume}") from error
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, signal.default_int_handler)
            raise KeyboardInterrupt from None
        raise
