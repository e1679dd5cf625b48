"""Drivers: each describes a model's structure and hands it to the shared machinery."""
