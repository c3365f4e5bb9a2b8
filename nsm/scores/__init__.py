"""What to match on: the neural score and the baselines. Reached through ``nsm.match``."""

__all__: list[str] = []
