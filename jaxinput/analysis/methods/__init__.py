"""One file for each interval method. ``runtime/method_names.py`` gives their names."""
