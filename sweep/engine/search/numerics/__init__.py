"""The numerical methods of the searches. They work on arrays, and know nothing of studies."""
