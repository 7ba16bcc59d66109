"""One file for each way to fit a dependence. ``runtime/method_names.py`` gives their names."""
