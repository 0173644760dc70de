"""The experiments behind ``python -m convexflow``. Nothing here is public."""

__all__: list[str] = []
