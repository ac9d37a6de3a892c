"""What is made of a cube or a log: plots, exports, training data, indices and fits."""
