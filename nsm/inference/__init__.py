"""Effect estimates and their uncertainty: arrays in, numbers out. Reached through ``nsm.match``."""

__all__: list[str] = []
