"""One file for each interval method. ``jaxinput/method_names.py`` gives their names."""
