"""The HTML reports of runs and studies, and their figures."""
