"""Model endpoints and MCP servers. Their libraries are slow to import, so each is loaded at its first real call."""
