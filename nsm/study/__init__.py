"""The analyst's path from a table to an estimate. Its public names are those of ``nsm`` itself."""

__all__: list[str] = []
