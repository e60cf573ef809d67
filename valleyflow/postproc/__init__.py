"""From solved flows to budgets and pathlines, and on to files, pages and the 3D view."""
