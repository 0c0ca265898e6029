"""The functions that `import backtape` offers. They block, and work inside a notebook's event loop."""
