"""From an optimum to statements about the parameters."""
