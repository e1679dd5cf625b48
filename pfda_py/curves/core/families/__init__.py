"""How a response is seen, given its curve: one short file a family."""
