"""What the data of a curve model show before anything is fitted."""
