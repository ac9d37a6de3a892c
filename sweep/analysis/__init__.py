"""Tools around a study: plots, exports, training data, sensitivity indices and fits."""
