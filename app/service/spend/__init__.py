"""What model calls cost, and the budgets that bound them."""
