"""The forms in which a study gives its parameters."""
