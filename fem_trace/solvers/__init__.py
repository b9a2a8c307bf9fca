"""Assembled forms, and block solves with them."""
