"""A recording endpoint on loopback for an agent that brings its own client, and the thread that it decides on."""
