"""Public market data from exchanges, through ccxt. No key is ever given to it, so it cannot place an order."""
