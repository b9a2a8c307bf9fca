"""Operators on L², and their algebra."""
