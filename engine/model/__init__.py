"""Language models as agents: recorded calls, and the tool loop that follows a skill."""
