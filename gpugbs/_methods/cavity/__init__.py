"""The approximate method `cavity`, which replaces large hafnians by mean fields.

`method.py` draws the shots, and `error.py` estimates how far they are from exact ones.
`_backends/tasks/cavity.py` defines the method's words, and docs/cavity.md derives it.
"""
