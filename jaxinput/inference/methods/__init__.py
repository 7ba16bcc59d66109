"""One file for each way to fit a dependence. ``jaxinput/method_names.py`` gives their names."""
