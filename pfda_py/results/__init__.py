"""What all results share: coefficients, summaries, bands, predictions and drawing."""
