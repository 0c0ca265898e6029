"""The pure core. Nothing here reads a clock, a file, the network or unseeded randomness."""
