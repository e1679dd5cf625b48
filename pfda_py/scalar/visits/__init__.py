"""Models with a row a visit: the mixed model and the autoregression of Cheng (2016, chapter 7)."""
