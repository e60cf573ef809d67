"""The export of a model to MODFLOW 6."""
