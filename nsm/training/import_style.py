"""A clear refusal for the Trainer of ``lightning.pytorch``, a separate copy of our Lightning."""

import sys

from nsm.errors import NsmError


class RefusesUnifiedTrainer:
    """That Trainer calls no hook of ours before it fails, but its ``isinstance`` reads this."""

    @property
    def __class__(self) -> type:
        if sys._getframe(1).f_globals.get("__name__", "").startswith("lightning.pytorch."):
            raise NsmError(
                f"{type(self).__name__} is built on pytorch_lightning, which does not mix with "
                "lightning.pytorch. Import the Trainer and its callbacks from pytorch_lightning."
            )
        return type(self)

    @__class__.setter
    def __class__(self, kind: type) -> None:
        vars(object)["__class__"].__set__(self, kind)
