"""The observation update, and the scan that alternates it with a method's predictions."""
