"""The fields of `MarketSpec` that hold sources, for code that resolves paths without loading pandas."""

DATA_KEYS: tuple[str, ...] = ("bars", "funding", "news", "actions", "mark")
