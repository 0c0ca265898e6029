"""The paper broker: orders, fills, costs, margin and the books."""
