"""A queue under demand and staffing that change in steps. Each metric is an average over a step."""
