"""The input boundary: users' objects become plain arrays here, and bad input is refused here.

Nothing in this subpackage is public.
"""
