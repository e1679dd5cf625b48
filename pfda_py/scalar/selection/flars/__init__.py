"""Functional least angle regression."""
