"""The ways to fit a dependence. ``runtime/method_names.py`` gives their names.

A method's options, fit and posterior are in one file. Its samplers and other numerical parts are in
the files that begin ``factor_``, ``series_``, ``student_`` or ``vine_``.
"""
