"""Landmark registration (Ramsay and Silverman, 2005; Cheng, 2016, 6.3)."""
