"""What only fits saved in older formats need. No new fit makes any of it."""
