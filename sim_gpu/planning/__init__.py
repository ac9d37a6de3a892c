"""What is known of a network before it is simulated, whichever simulator then runs it."""
