from support.exchange_fixtures import sent_urls, throttled, venue

__all__ = ["sent_urls", "throttled", "venue"]
