"""Numbers in text. What is certain is read, and the rest is refused."""
