"""What the user states, its validation, and the form in which filters see it."""
