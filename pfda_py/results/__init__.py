"""Result classes, with their bands, summaries and plots."""
