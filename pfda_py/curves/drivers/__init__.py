"""Each curve driver's blocks and score sets."""
