"""The particle filter: independent islands of guided particles, and what they say together."""
