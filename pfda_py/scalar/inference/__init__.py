"""Tests of whole terms, and errors that are robust to the patient."""
