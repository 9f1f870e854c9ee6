"""Evaluating a jaxpr in NumPy, as an independent check of compiled code.

It is slow, but it starts at once, where XLA would take longer to compile than the check may last.
It shares no rule and no rewriting with the native compiler.
"""
