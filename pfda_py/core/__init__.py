"""The estimation core shared by every curve driver. It works on standardised arrays only."""
