"""Parameters and results that a study gives as arithmetic."""
