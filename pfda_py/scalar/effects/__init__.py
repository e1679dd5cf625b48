"""Effects within groups of samples."""
