"""The results store, budgets and views."""
