"""The checks that a study makes of its input and its outcome. `catalogue` lists them, and says how to add one."""
