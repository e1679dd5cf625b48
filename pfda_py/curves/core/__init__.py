"""The curve model on standardised arrays, shared by every curve driver."""
