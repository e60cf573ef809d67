"""The one place that wires the parts together: from a case to a model that is ready to solve."""
