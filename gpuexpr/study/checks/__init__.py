"""Checks on a study's input and outcome, a file for each subject. A check is a function that calls `Record.check`."""
